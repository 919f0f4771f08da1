"""The generalized power method: multiply by H + aI, and keep the phases.

It is that of N. Boumal, Nonconvex phase synchronization, with the least inertia a that makes
H + aI semidefinite, so that no step raises the objective. Without an H, that is -C*C.
"""

import time

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from certsync._arrays import ComplexArray, RealArray
from certsync.linalg.eigen import generic_vector
from certsync.linalg.form import EPS
from certsync.sync.descent import Refinement, Stop
from certsync.sync.problem import PhaseProblem, gram_form, project

# Steps are short where convergence is slow, so this is finer than for Newton's method.
_CONVERGED = 1e-15
_INERTIA_ACCURACY = 1e-2


def power_method(
    problem: PhaseProblem, x: ComplexArray, *, max_iterations: int, seconds: float
) -> Refinement:
    deadline = time.monotonic() + seconds
    form, diagonal = gram_form(problem), _inert_diagonal(problem)
    history, stop = [problem.objective(x)], Stop.ITERATION_LIMIT
    noise, image = 16 * EPS**2 * diagonal.sum(), form.apply(x)
    while len(history) <= max_iterations and time.monotonic() < deadline:
        pull = diagonal * x - image
        moved = np.where(pull == 0, x, project(pull))
        least_decrease = np.abs(pull) @ np.abs(moved - x) ** 2
        x, image = moved, form.apply(moved)
        history.append(max(float(np.vdot(x, image).real), 0.0))
        if least_decrease <= _CONVERGED * history[-1] + noise:
            stop = Stop.CONVERGED
            break
    history[-1] = problem.objective(x)
    return Refinement(x, tuple(history), stop)


def _inert_diagonal(problem: PhaseProblem) -> RealArray:
    """The d for which Diag(d) - C*C is H + aI."""
    n = problem.n
    diagonal = np.zeros(n) if problem.diagonal is None else problem.diagonal
    # Raised to be semidefinite and of norm about 1, as Lanczos stops on a relative error.
    raised = diagonal.max() - diagonal
    form = gram_form(problem).with_diagonal(raised)
    size = form.main_diagonal().max()
    if n <= 2 or size == 0:  # too small for ARPACK; the trace bounds the eigenvalues
        return np.asarray(form.main_diagonal().sum() - raised)
    operator = LinearOperator((n, n), lambda v: form.apply(v.ravel()) / size, dtype=complex)
    (highest,) = eigsh(
        operator, 1, v0=generic_vector(n), tol=_INERTIA_ACCURACY, return_eigenvectors=False
    )
    return np.asarray(size * highest * (1 + _INERTIA_ACCURACY) - raised)
