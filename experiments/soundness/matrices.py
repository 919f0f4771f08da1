"""The soundness study on max x*Hx, for Hermitian matrices whose offset dwarfs their optimum.

Every claim is judged in terms of H itself, in extended precision, and against the maxima that
SciPy's BFGS finds from many starts. The `dense` draws are large enough to be held dense, and add
ill-conditioned families. One of those is a matrix C, which stands for H = -C*C and is never square.
"""

import json
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.optimize import minimize

import certsync as cs
from certsync.linalg.dense import DenseForm
from certsync.sync.problem import gram_form
from certsync.sync.spectral import lowest_phases
from experiments.soundness.verdicts import (
    CERTIFIED,
    CRASH,
    EVERYWHERE,
    FALSE_BOUND,
    FOUND,
    JUDGED,
    SWOLLEN,
    TWO_TOLERANCES,
)

FAMILIES = ("phase linking", "dense least squares", "noiseless", "twisted ring", "spiked")
DENSE_FAMILIES = (*FAMILIES, "graded weights", "two clusters", "equal weights", "threshold", "C")
HELD_DENSE = "draws held dense"
_BORROWED = ", by the staircase's multipliers"


def draw_matrix(seed: int, dense: bool = False) -> tuple[np.ndarray, tuple[str, ...]]:
    """A Hermitian matrix and its traits. A seed always gives the same one."""
    rng = np.random.default_rng([2026, seed, 99])
    families, sizes = (DENSE_FAMILIES, (64, 129)) if dense else (FAMILIES, (4, 13))
    family, n = families[seed % len(families)], int(rng.integers(*sizes))
    truth, traits = np.exp(2j * np.pi * rng.random(n)), [family]
    spike = np.outer(truth, truth.conj())

    def noise(rows: int) -> np.ndarray:
        return rng.normal(size=(rows, 2 * n)).view(complex)

    if family == "phase linking":  # of radar images, whose coherence decays with time
        coherence = (1 - 10 ** rng.uniform(-4, -1)) ** np.abs(np.subtract.outer(*[range(n)] * 2))
        looks = noise(int(rng.integers(2 * n, 8 * n))) @ np.linalg.cholesky(coherence).T * truth
        sample = looks.T @ looks.conj()
        sample /= np.sqrt(np.outer(sample.diagonal(), sample.diagonal())).real
        h = -np.linalg.inv(np.abs(sample)) * sample
    elif family in ("dense least squares", "noiseless"):
        c = noise(int(rng.integers(n - 2, 2 * n)))
        c -= np.outer(c @ truth, truth.conj()) / n
        if family != "noiseless":
            c += 10 ** rng.uniform(-5, -1) * noise(len(c))
        h = -c.conj().T @ c
    elif family == "twisted ring":  # its minima differ by a winding, beside a heavy triangle
        h = np.zeros((n + 2, n + 2), complex)
        h[np.arange(n), (np.arange(n) + 1) % n] = np.exp(0.3j * rng.normal(size=n))
        h[0, n] = h[n, n + 1] = h[n + 1, 0] = -(heavy := 10 ** rng.uniform(2, 8))
        h[0, 0] = -1.5 * heavy  # so that the triangle adds nothing to the optimum
        if dense:
            h[:n, :n] += 10 ** rng.uniform(-14, -3) * noise(n)
    elif family == "graded weights":
        scale = 10 ** (rng.uniform(1, 8) * rng.random(n))
        h = np.outer(scale, scale) * (spike + 10 ** rng.uniform(-9, 0) * noise(n))
    elif family == "two clusters":  # the slack's second eigenvalue goes down to rounding
        side = rng.random(n) < 0.5
        weights = np.where(side[:, None] == side, 1, 10 ** rng.uniform(-16, -2))
        h = weights * (spike + 10 ** rng.uniform(-9, 0) * noise(n))
    elif family == "equal weights":  # so that rounding errors agree, and do not average out
        upper = np.triu(np.full((n, n), np.exp(1j * 10 ** rng.uniform(-8, 0))), 1)
        h = upper * np.where(rng.random((n, n)) < rng.choice([0, 0.1]), -1, 1)
    elif family == "threshold":  # where the relaxation stops being tight
        h = spike + rng.uniform(0.25, 0.5) * np.sqrt(n) * noise(n)
    elif family == "C":
        c = noise(n + int(rng.integers(1, 2 * n)))
        c *= 10 ** (rng.uniform(0, 6) * rng.random((len(c), 1)))
        c += 10 ** rng.uniform(-8, 0) * noise(len(c)) - np.outer(c @ truth, truth.conj()) / n
        return c * 10 ** rng.uniform(-6, 6), tuple(traits)
    else:
        h = spike + rng.uniform(0.1, 2) * noise(n)
    h = (h + h.conj().T) / 2
    if rng.random() < 0.25:
        h += rng.choice([-1, 1]) * 10 ** rng.uniform(0, 15 if dense else 9) * np.eye(len(h))
        traits.append("shifted diagonal")
    return h * 10 ** rng.uniform(-6, 6), tuple(traits)


def value(h: np.ndarray, x: np.ndarray) -> np.longdouble:
    x = x.astype(np.clongdouble)
    x /= np.abs(x)
    return (x.conj() @ h @ x).real


def cost(matrix: np.ndarray, x: np.ndarray) -> np.longdouble:
    """|Cx|^2, in which no offset hides a small false bound."""
    x = x.astype(np.clongdouble)
    x /= np.abs(x)
    if len(matrix) != len(x):
        return (np.abs(matrix @ x) ** 2).sum()
    i, j = np.nonzero(np.triu(matrix, 1))
    weights = np.abs(entries := matrix[i, j].astype(np.clongdouble))
    differences = weights * x[i] - entries * x[j]
    return ((differences.real**2 + differences.imag**2) / weights).sum()


def maxima(h: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """The distinct points at which ascents from these angles end, best first."""
    links = h - np.diag(h.diagonal())
    links /= np.abs(links).max()

    def loss(angles: np.ndarray) -> tuple[float, np.ndarray]:
        terms = np.exp(-1j * angles) * (links @ np.exp(1j * angles))
        return -terms.real.sum(), -2 * terms.imag

    if len(h) < 64:
        settings = {"options": {"gtol": 1e-8}}
    else:  # a step of BFGS itself would take a product of two matrices
        settings = {"method": "L-BFGS-B", "options": {"gtol": 1e-8, "ftol": 0, "maxiter": 100}}
    ends = (minimize(loss, start, jac=True, **settings).x for start in starts)
    found: list[np.ndarray] = []
    for x in sorted((np.exp(1j * (end - end[0])) for end in ends), key=lambda x: -value(h, x)):
        if all(np.abs(x - other).max() > 1e-2 for other in found):
            found.append(x)
    return found


def examine_matrix(
    matrix: np.ndarray, seed: int = 0, starts: int = 16, show: Callable | None = None
) -> tuple[Counter, dict[str, str]]:
    """The counts of one matrix, and the evidence for its faults."""
    rng = np.random.default_rng([17, seed])
    square = matrix.shape[0] == matrix.shape[1]
    h = matrix if square else -matrix.conj().T @ matrix
    known = maxima(h, rng.uniform(-np.pi, np.pi, (starts, len(h))))
    count, evidence = Counter({"draws": 1, JUDGED: 1, "spurious minima": len(known) - 1}), {}
    try:
        problem = cs.PhaseProblem.from_hermitian(h) if square else cs.PhaseProblem(matrix)
        if dense := isinstance(gram_form(problem), DenseForm):
            count[HELD_DENSE] += 1
        # A proof is made from the sparse rows of C, so a dense problem spends little time on one.
        solved = cs.solve_staircase(problem, time_limit=0.2 if dense else 2)
        claims = list(_claims(problem, solved, known, rng, proved=0.01 if dense else 0.25))
        if seed % 4 == 0 and not dense:
            evidence |= _against_the_checker(problem, solved, claims, count)
    except Exception:
        return count + Counter([CRASH]), {CRASH: traceback.format_exc()}

    points = [*known, *(x for name, x, _ in claims if not name.endswith(_BORROWED))]
    best, least = max(value(h, x) for x in points), min(cost(matrix, x) for x in points)
    links = np.abs(h).sum() - np.abs(h.diagonal()).sum()
    ceiling, rounding = h.trace().real + links, 1e-14 * np.abs(h).sum()
    for name, x, certificate in claims:
        own = value(h, x)
        allowed = 1e-4 * min(abs(own), ceiling - own) + 1e-12 * links + rounding
        if show:
            show(f"{name}: x*Hx = {own:.10g} of {best:.10g}, {certificate!r}")
        count["bounds checked"] += 1
        count["certificates with `certified`"] += certificate.certified
        bound = certificate.lower_bound
        if bound > least or problem.offset - bound < best - rounding:
            evidence.setdefault(FALSE_BOUND, f"{name}: {bound!r}, and a point costs {least!r}")
        if certificate.certified and best - own > allowed:
            evidence.setdefault(SWOLLEN, f"{name}: x*Hx is {own:.8g}, and can be {best:.8g}")
        if name == "staircase" and best - own <= allowed:
            count.update([FOUND, CERTIFIED, EVERYWHERE] if certificate.certified else [FOUND])
    count.update(evidence.keys())
    return +count, evidence


def _claims(
    problem: cs.PhaseProblem, solved, known: list, rng: np.random.Generator, proved: float
) -> Iterator[tuple]:
    """The staircase's verdict, then those on other points, by their multipliers and by its."""
    yield "staircase", solved.x, solved.certificate
    points = {"spectral": lowest_phases(problem)}
    points["newton"] = cs.refine(problem, points["spectral"], max_iterations=20).x
    points |= {f"maximum {k}": x for k, x in enumerate(known[:3])}
    for k in range(3):
        step = 10 ** rng.uniform(-5, -1) * rng.normal(size=problem.n)
        points[f"moved {k}"] = known[0] * np.exp(1j * step)
    for name, x in points.items():
        yield name, x, cs.certify(problem, x, prove=bool(rng.random() < proved))
        borrowed = cs.certify(problem, x, multipliers=solved.multipliers)
        yield name + _BORROWED, x, borrowed


def _against_the_checker(
    problem: cs.PhaseProblem, solved, claims: list, count: Counter
) -> dict[str, str]:
    """Put the best point that is not certified into the staircase's proof, which must then fail."""
    verdict = solved.certificate
    worse = [(c.objective, k) for k, (_, _, c) in enumerate(claims)]
    worse = [pair for pair in worse if pair[0] - verdict.objective > 2 * verdict.tolerance]
    if not (verdict.certified and worse):
        return {}
    name, x, certificate = claims[min(worse)[1]]
    with TemporaryDirectory() as folder:
        path = Path(folder) / "proof.json"
        try:
            cs.write_proof(path, problem, solved.x, multipliers=solved.multipliers)
        except cs.SolverError:
            count["proofs not written"] += 1
            return {}
        proof = json.loads(path.read_text())
        proof["islands"][0]["point"] = [[z.real, z.imag] for z in x.tolist()]
        path.write_text(json.dumps(proof))
        check = cs.check_proof(path, problem)
    count["proofs checked with a worse point"] += 1
    if check.accepted:
        return {TWO_TOLERANCES: f"{name}: {check.tolerance:.3g}, not {certificate.tolerance:.3g}"}
    return {}
