"""Seeded instances of phase synchronization that have nothing to do with grids."""

from numbers import Integral

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray
from certsync.errors import InputError
from certsync.sync.problem import PhaseProblem

_MOST_EDGES = 20_000_000


def random_problem(
    n: int, noise: float = 0.5, *, degree: float | None = None, seed: int | np.random.Generator = 0
) -> tuple[PhaseProblem, ComplexArray]:
    """The problem of maximising x*Hx, and the unit phasors z planted in it.

    On each edge H_ij = z_i conj(z_j) + noise * w_ij, where w_ij is complex Gaussian of variance 1.
    The graph is complete unless a mean `degree` is given. It is then a ring, which keeps it
    connected, with chords drawn uniformly.
    """
    if not isinstance(n, Integral) or n < 2:
        raise InputError(f"n must be a whole number, at least 2, got {n!r}")
    if not 0 <= noise < np.inf:
        raise InputError(f"the noise must be finite and not negative, got {noise}")
    if degree is not None and not 2 <= degree <= n - 1:
        raise InputError(f"the mean degree must lie between 2 and n - 1 = {n - 1}, got {degree}")
    count = round(n * (n - 1 if degree is None else degree) / 2)
    if count > _MOST_EDGES:
        raise InputError(f"{count} edges are too many; choose a smaller n or mean degree")
    rng = np.random.default_rng(seed)
    truth = np.exp(2j * np.pi * rng.random(n))
    i, j = np.triu_indices(n, 1) if degree is None else _ring_with_chords(n, count - n, rng)
    error = rng.standard_normal(2 * count).view(np.complex128) * np.sqrt(0.5)
    half = sp.csr_array((truth[i] * truth[j].conj() + noise * error, (i, j)), shape=(n, n))
    return PhaseProblem.from_hermitian(half + half.conj().T), truth


def _ring_with_chords(n: int, chords: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    """Edge number e joins e mod n to the vertex 1 + e // n further round, so each is named once."""
    edges = np.append(np.arange(n), n + rng.choice(n * (n - 3) // 2, chords, replace=False))
    reach, first = np.divmod(edges, n)
    return first, (first + reach + 1) % n
