"""Dense matrices and random graphs, against the few lines of NumPy that a researcher would write.

    python -m experiments.benchmarks.dense [ROUNDS]

Both sides start from the same matrix H, on one thread and in turns. Every round draws a new H, so
no analysis is reused. Ours poses the problem, solves it and certifies the point. The baseline takes
the leading eigenvector, runs the generalized power method, and tests the slack by one Cholesky
factorization; it checks no input and gives no bound.
"""

import os

for _name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ[_name] = "1"

import sys  # noqa: E402
from time import process_time  # noqa: E402

import numpy as np  # noqa: E402
import scipy.sparse as sp  # noqa: E402
from scipy.linalg import cholesky  # noqa: E402
from scipy.sparse.linalg import eigsh  # noqa: E402

import certsync as cs  # noqa: E402

DEGREE = 12


def complete_graph(n: int, rng: np.random.Generator) -> np.ndarray:
    """The Gaussian model, at a noise of sqrt(n) / 4."""
    signal = np.exp(2j * np.pi * rng.random(n))
    noise = rng.standard_normal((n, 2 * n)).view(complex) * np.sqrt(n / 32)
    upper = np.triu(np.outer(signal, signal.conj()) + noise, 1)
    return upper + upper.conj().T


def random_graph(n: int, rng: np.random.Generator) -> sp.csr_array:
    """The H of `random_problem` with a noise of 0.3."""
    c = cs.random_problem(n, 0.3, degree=DEGREE, seed=rng)[0].matrix
    upper = sp.triu(-c.conj().T @ c, 1, format="csr")
    return upper + upper.conj().T


def baseline(h) -> np.ndarray:
    """Raises LinAlgError if the slack is not semidefinite."""
    _, vectors = eigsh(h, k=1, which="LA", v0=np.ones(h.shape[0], complex))
    x, change = np.exp(1j * np.angle(vectors[:, 0])), np.inf
    while change > 1e-9:
        pulled = h @ x + x / 2
        pulled /= np.abs(pulled)
        x, change = pulled, np.abs(pulled - x).max()
    slack = (-h).toarray() if sp.issparse(h) else -h
    np.fill_diagonal(slack, (x.conj() * (h @ x)).real + 1e-8)
    cholesky(slack.T, lower=True, overwrite_a=True, check_finite=False)  # in place, by columns
    return x


def ours(h) -> np.ndarray:
    problem = cs.PhaseProblem.from_hermitian(h)
    x = cs.refine(problem, cs.spectral_init(problem)).x
    if not cs.certify(problem, x).certified:
        raise RuntimeError("the point is not certified")
    return x


def race(h) -> list[float]:
    """The CPU seconds of the baseline and ours, which must find the same point."""
    seconds, points = [], []
    for solve in baseline, ours:
        began = process_time()
        points.append(solve(h))
        seconds.append(process_time() - began)
    if cs.phasor_distance(*points) > 1e-3:
        raise RuntimeError("the two methods disagree")
    return seconds


CASES = {
    "Dense": (complete_graph, (100, 300, 1000, 2000)),
    f"Random graph of degree {DEGREE}": (random_graph, (1000, 2000, 3000, 4000)),
}


def main(rounds: int = 5) -> None:
    rng = np.random.default_rng(0)
    print("| H | Phasors | Baseline, ms | Ours, ms | Ours / baseline |\n|---|---:|---:|---:|---:|")
    for name, (draw, sizes) in CASES.items():
        race(draw(sizes[0], rng))  # loads the kernels
        for n in sizes:
            times = np.array([race(draw(n, rng)) for _ in range(rounds)])
            theirs, own = 1e3 * np.median(times, axis=0)
            ratio = np.median(times[:, 1] / times[:, 0])
            print(f"| {name} | {n:,} | {theirs:.0f} | {own:.0f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
