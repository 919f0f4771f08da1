"""Phase problems whose optimum is known without any of our solvers."""

import numpy as np
import scipy.sparse as sp

import certsync as cs
from tests.support import random_phasors, simulated


def grid_problem(case, **noise):
    return cs.angle_problem(*simulated(case, **noise)[:2])


def ring(n, twist, weight=1.0):
    """A ring whose phase shifts add up to `twist`; the optimum shares that out evenly."""
    gauge = random_phasors(np.random.default_rng(n), n)
    shifts = np.roll(np.eye(n, dtype=complex), 1, axis=1)
    shifts[0] *= np.exp(1j * twist)
    matrix = np.sqrt(weight) * (np.eye(n) - shifts) * gauge.conj()
    return cs.PhaseProblem(matrix), weight * 2 * n * (1 - np.cos(twist / n))


def wound_ring(n=12, twist=1.0):
    """The ring, its optimum, and the local minimum that winds once more round the circle."""
    problem, optimum = ring(n, twist)
    steps = np.full(n, (twist + 2 * np.pi) / n)
    steps[0] -= twist
    return problem, optimum, np.exp(1j * (steps.cumsum() - steps)) / problem.matrix.diagonal()


def side_by_side(*problems):
    matrix = sp.block_diag([problem.matrix for problem in problems])
    return cs.PhaseProblem(matrix, free_phases=len(problems))


def loose_problem():
    """Five phasors and almost pure noise: the SDP's optimum is 2% below that of (P)."""
    return cs.random_problem(5, 5.0, seed=56)[0]
