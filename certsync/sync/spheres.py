"""The Burer-Monteiro problem: minimise |CY|^2 over complex n x p matrices with unit rows."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from certsync._arrays import ComplexArray, RealArray
from certsync.errors import InputError
from certsync.linalg._jit import kernel
from certsync.linalg.dense import AnyFactor, Form
from certsync.sync.duality import slack_form
from certsync.sync.problem import PhaseProblem, gram_form
from certsync.sync.relaxation import row_products, unit_rows
from certsync.sync.trust_region import QuadraticModel


class Spheres(Manifold):
    """A product of unit spheres in C^p, one for each row. pymanopt's `Oblique` is real."""

    def __init__(self, n: int, p: int) -> None:
        super().__init__(f"Product of {n} unit spheres in C^{p}", n * (2 * p - 1))

    def inner_product(
        self, point: ComplexArray, first: ComplexArray, second: ComplexArray
    ) -> float:
        return np.float64(np.vdot(first, second).real)  # pymanopt may divide it by 0

    def norm(self, point: ComplexArray, tangent_vector: ComplexArray) -> float:
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def projection(self, point: ComplexArray, vector: ComplexArray) -> ComplexArray:
        return _tangent(point, vector)

    to_tangent_space = projection

    def retraction(self, point: ComplexArray, tangent_vector: ComplexArray) -> ComplexArray:
        return unit_rows(point + tangent_vector)

    def zero_vector(self, point: ComplexArray) -> ComplexArray:
        return np.zeros_like(point)

    def random_point(self, *_: ComplexArray) -> ComplexArray:
        raise InputError("the staircase does not take `use_rand`, which no seed would control")

    random_tangent_vector = random_point


class LiftedModel:
    """Derivatives of |CY|^2 on the spheres, in terms of the slack S = C*C - Diag(y)."""

    def __init__(self, problem: PhaseProblem) -> None:
        self._problem, self._shift = problem, 0.0

    def multipliers(self, point: ComplexArray) -> RealArray:
        """y = Re diag(C*C YY*)."""
        return row_products(point, _times(gram_form(self._problem), point))[:, 0]

    def expand(self, point: ComplexArray) -> QuadraticModel:
        """The gradient is SY, and the Hessian is S projected on the tangent space.

        The preconditioner is the projected inverse of S, shifted until it is definite.
        """
        y = self.multipliers(point)
        slack = slack_form(self._problem, y)
        factor = self._definite_factor(slack, y)
        return QuadraticModel(
            _tangent(point, _times(slack, point)),
            lambda vector: _tangent(point, _times(slack, vector)),
            lambda vector: _tangent(point, factor.solve_many(vector)),
        )

    def _definite_factor(self, form: Form, y: RealArray) -> AnyFactor:
        """The shift is at least twice what is needed, and is sought from the last one down."""
        least = max(1e-3 * y.mean(), form.rounding.min())
        self._shift = max(self._shift / 4, least)
        while True:
            if form.factor(self._shift / 2 + form.rounding) is not None and (
                factor := form.factor(self._shift + form.rounding)
            ):
                return factor
            self._shift *= 2


def _times(form: Form, columns: ComplexArray) -> ComplexArray:
    return form.apply_many(np.ascontiguousarray(columns, complex))


@kernel
def _tangent(point: ComplexArray, vector: ComplexArray) -> ComplexArray:
    out = np.empty(point.shape, np.complex128)
    for i in range(point.shape[0]):
        radial = 0.0
        for k in range(point.shape[1]):
            radial += point[i, k].real * vector[i, k].real + point[i, k].imag * vector[i, k].imag
        for k in range(point.shape[1]):
            out[i, k] = vector[i, k] - radial * point[i, k]
    return out
