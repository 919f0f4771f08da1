"""Problem (P) as a pymanopt problem, for any of its optimizers."""

from functools import lru_cache

import numpy as np
import pymanopt

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray
from certsync.sync.newton import AngleModel
from certsync.sync.problem import PhaseProblem, gram_form
from certsync.sync.trust_region import QuadraticModel, Torus, expand_on_torus


def as_pymanopt(problem: PhaseProblem, *, precondition: bool = True) -> pymanopt.Problem:
    """The cost |Cx|^2 on pymanopt's `ComplexCircle`, with its Riemannian gradient and Hessian.

    The preconditioner inverts the Gauss-Newton matrix, which is factored once at each point.
    """
    check_arguments(as_pymanopt, locals())
    manifold, model = Torus(problem.n), AngleModel(gram_form(problem))
    on_manifold = pymanopt.function.numpy(manifold)

    @lru_cache(maxsize=1)
    def expand(point: bytes) -> QuadraticModel:
        return expand_on_torus(model, np.frombuffer(point, complex).copy())

    def at(x: ComplexArray) -> QuadraticModel:
        return expand(np.asarray(x, complex).tobytes())

    return pymanopt.Problem(
        manifold,
        on_manifold(lambda x: problem.objective(x)),
        riemannian_gradient=on_manifold(lambda x: 2 * at(x).gradient),
        riemannian_hessian=on_manifold(lambda x, vector: 2 * at(x).hessian(vector)),
        preconditioner=(lambda x, vector: at(x).inverse(vector) / 2) if precondition else None,
    )
