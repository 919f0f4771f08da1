"""Seeded instances of phase synchronization that have nothing to do with grids."""

from numbers import Integral

import numpy as np
import scipy.sparse as sp

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, IntArray
from certsync.errors import InputError
from certsync.sync.problem import PhaseProblem

_GRAPHS = ("ring", "erdos-renyi")
_MOST_EDGES = 20_000_000


def random_problem(
    n: int,
    noise: float = 0.5,
    *,
    degree: float | None = None,
    seed: int | np.random.Generator = 0,
    graph: str = "ring",
    outliers: float = 0.0,
) -> tuple[PhaseProblem, ComplexArray]:
    """The problem of maximising x*Hx, and the unit phasors z planted in it.

    On each edge H_ij = z_i conj(z_j) + noise * w_ij, where w_ij is complex Gaussian of variance 1.
    With the probability `outliers`, an edge holds a uniformly random unit phasor instead.

    The graph is complete unless a mean `degree` is given. It is then a "ring", which keeps it
    connected, with chords drawn uniformly. Or `graph` is "erdos-renyi": each pair is an edge with
    the probability degree / (n - 1). Below a degree of about log n, that falls into pieces.

    One seed gives the same z, graph and w at any `noise` and `outliers`, and an edge that is an
    outlier stays one as that probability grows.
    """
    check_arguments(random_problem, locals())
    if not isinstance(n, Integral) or n < 2:
        raise InputError(f"n must be a whole number, at least 2, got {n!r}")
    if not 0 <= noise < np.inf:
        raise InputError(f"the noise must be finite and not negative, got {noise}")
    if not 0 <= outliers <= 1:
        raise InputError(f"outliers is a probability, from 0 to 1, got {outliers}")
    if graph not in _GRAPHS:
        raise InputError(f"the graph must be {' or '.join(_GRAPHS)}, got {graph!r}")
    least = 2 if graph == "ring" else 0
    if degree is not None and not least <= degree <= n - 1:
        raise InputError(
            f"the mean degree must lie between {least} and n - 1 = {n - 1}, got {degree}"
        )
    if (count := round(n * (n - 1 if degree is None else degree) / 2)) > _MOST_EDGES:
        raise InputError(f"{count} edges are too many; choose a smaller n or mean degree")
    rng = np.random.default_rng(seed)
    truth = np.exp(2j * np.pi * rng.random(n))
    i, j = np.triu_indices(n, 1) if degree is None else _edges(n, degree, graph, rng)
    error = rng.standard_normal(2 * len(i)).view(np.complex128) * np.sqrt(0.5)
    entries = truth[i] * truth[j].conj() + noise * error
    if outliers:  # drawn last and only then, so that the other models keep their numbers
        chance, turns = rng.random((2, len(i)))
        entries = np.where(chance < outliers, np.exp(2j * np.pi * turns), entries)
    half = sp.csr_array((entries, (i, j)), shape=(n, n))
    if degree is None:
        half = half.toarray()
    return PhaseProblem.from_hermitian(half + half.conj().T), truth


def _edges(
    n: int, degree: float, graph: str, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Edge number e joins e mod n to the vertex 1 + e // n further round, so each is named once."""
    pairs = n * (n - 1) // 2
    if graph == "ring":
        chords = rng.choice(pairs - n, round(n * degree / 2) - n, replace=False)
        edges = np.append(np.arange(n), n + chords)
    else:
        edges = rng.choice(pairs, rng.binomial(pairs, degree / (n - 1)), replace=False)
    reach, first = np.divmod(edges, n)
    return first, (first + reach + 1) % n
