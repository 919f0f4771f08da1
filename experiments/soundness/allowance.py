"""How much of the allowance for rounding is used when a slack with long sums is factored.

    python -m experiments.soundness.allowance [PHASORS ...]

The certificate factors M - Diag(r), where r is the allowance. What it gets is an exact factor of
M - Diag(r) + E. This measures E, from the given H or C to the factor, and prints the spectral norm
of Diag(r)^-1/2 E Diag(r)^-1/2. Below 1, the factor shows M to be definite.
It needs a `longdouble` that is wider than a double, as on x86 Linux.
"""

import sys
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import certsync as cs
from certsync.linalg.lapack import DenseFactor
from certsync.sync.duality import slack_form


def exact_gram(rows: np.ndarray) -> np.ndarray:
    """AA* to about 22 digits. The products of the leading 20 bits of two rows sum exactly."""
    unit = 2.0 ** (np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1] - 20)
    high = np.round(rows / unit) * unit
    low = rows - high
    rest = high @ low.conj().T + low @ rows.conj().T
    return (high @ high.conj().T).astype(np.clongdouble) + rest


def share_used(matrix: np.ndarray, role: str) -> float:
    """For the slack at the minimum, pinned at its first phasor as the certificate would pin it."""
    if role == "H":
        problem, exact = cs.PhaseProblem.from_hermitian(matrix), -matrix.astype(np.clongdouble)
        np.fill_diagonal(exact, 0)
        np.fill_diagonal(exact, np.abs(exact).sum(axis=1))
    else:
        problem, exact = cs.PhaseProblem(matrix), exact_gram(matrix.conj().T)
    y = problem.multipliers(cs.refine(problem, cs.spectral_init(problem)).x)
    form = slack_form(problem, y)
    shift = -form.rounding
    exact[np.diag_indices(problem.n)] += shift.astype(np.longdouble) - y
    shift[0] = np.inf
    lower = _lower_factor(form.factor(shift))[1:]
    scale = form.rounding[1:] ** -0.5
    error = (exact_gram(lower) - exact[1:, 1:]).astype(complex) * np.outer(scale, scale)
    return abs(eigsh(error, 1, v0=scale + 0j, tol=1e-2, return_eigenvectors=False)[0])


def _lower_factor(factor) -> np.ndarray:
    """L, with its rows in the caller's order."""
    if isinstance(factor, DenseFactor):
        return np.tril(factor.lower)
    analysis = factor.analysis
    lower = sp.coo_array((factor.lower, (analysis.row, analysis.column))).toarray()
    scales = lower.diagonal().real
    np.fill_diagonal(lower, np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 0))
    return lower[analysis.rank]


def two_hubs(n: int) -> np.ndarray:
    """Phasors 1 and 2 are tied to each of the others, so the factor stays sparse."""
    edges = np.zeros((n, n), dtype=complex)
    edges[1:3, 3:] = edges[0, 1:3] = 1
    return edges + edges.T


def filled_star(n: int) -> np.ndarray:
    """A C whose rows tie each phasor to phasor 1, with a trace of all the others."""
    rows = np.delete(np.eye(n, dtype=complex), 1, axis=0)
    rows[:, 1] = -1
    return rows + 1e-9


def matrices(n: int) -> Iterator[tuple[str, np.ndarray, str]]:
    rng = np.random.default_rng(n)
    z = np.exp(2j * np.pi * rng.random(n))
    spike, noise = np.outer(z, z.conj()), rng.normal(size=(n, 2 * n)).view(complex)
    grades = 10 ** rng.uniform(0, 5, n)
    uppers = {
        "Gaussian model": spike + 0.1 * np.sqrt(n) * noise,
        "Weights over ten decades": np.outer(grades, grades) * (spike + 0.01 * noise),
        "All entries equal": np.full((n, n), 0.1 + 0j),
        "Random graph of degree 24": (spike + 0.1 * noise) * (rng.random((n, n)) < 24 / n),
        "A tenth of the edges, all equal": (0.1 + 0j) * (rng.random((n, n)) < max(0.1, 24 / n)),
        "Two hubs, all edges equal": 0.7 * two_hubs(n),
    }
    for name, h in uppers.items():
        yield name, np.triu(h, 1) + np.triu(h, 1).conj().T, "H"
    yield "Dense C", np.eye(n) - spike / n + 1e-3 * noise / n, "C"
    yield "Dense C with a hub, all rows alike", 0.7 * filled_star(n), "C"


def main(sizes: list[int]) -> int:
    shares: dict[str, list[float]] = {}
    for n in sizes:
        for name, matrix, role in matrices(n):
            shares.setdefault(name, []).append(share_used(matrix, role))
    print("| Phasors |", *(f"{n:,} |" for n in sizes))
    print("|---|" + "---:|" * len(sizes))
    for name, row in shares.items():
        print(f"| {name} |", *(f"{share:.2f} |" for share in row))
    return int(max(map(max, shares.values())) >= 1)


if __name__ == "__main__":
    sys.exit(main([int(n) for n in sys.argv[1:]] or [64, 500, 1000, 2000]))
