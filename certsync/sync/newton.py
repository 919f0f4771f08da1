"""Gauss-Newton and Newton steps for (P), in the angles."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync._caching import cached_property
from certsync.linalg.dense import AnyFactor, Form
from certsync.linalg.form import EPS
from certsync.sync.descent import Point, Refinement, Solver, Stop
from certsync.sync.problem import project


@dataclass(slots=True, eq=False)
class _AnglePoint(Point):
    multipliers: RealArray


@dataclass(frozen=True, eq=False)
class AngleModel:
    """f(theta) = |C (x * exp(j theta))|^2, with one angle pinned in each connected component.

    With `regularize`, a Gauss-Newton matrix that is singular to rounding still yields a step.
    Without `at_hubs`, that matrix linearises the residuals Cx themselves.
    """

    form: Form
    regularize: bool = True
    at_hubs: bool = True

    @cached_property
    def noise(self) -> float:
        return float(EPS**2 * (self.form.weights @ self.form.row_sums[0] ** 2))

    @cached_property
    def pins(self) -> RealArray:
        pins = np.zeros(self.form.analysis.n)
        pins[self.form.analysis.largest_per_component(self.form.row_sums[1])] = np.inf
        return pins

    def at(self, x: ComplexArray) -> Point:
        residual, image = self.form.products(x)
        image *= x.conj()
        objective = float(np.vdot(residual, self.form.weights * residual).real)
        return _AnglePoint(x, objective, image.imag, residual, image.real)

    def move(self, x: ComplexArray, step: RealArray) -> ComplexArray:
        return project(x * np.exp(1j * step))

    def hessian(self, point: Point) -> RealArray:
        """Half the Hessian, Re(Diag(x)* S(x) Diag(x))."""
        assert isinstance(point, _AnglePoint)
        return self.form.turned(point.x, -point.multipliers)

    def gauss_newton(self, point: Point) -> RealArray:
        """Re(J*J) for the residuals conj(x_hub) (Cx), which the global phase leaves unchanged.

        In a grid these are the power mismatches, so this is the classical gain matrix.
        """
        return self.form.jacobian_gram(point.x, point.residual if self.at_hubs else None)

    def cholesky(self, point: Point, curvature: float) -> AnyFactor | None:
        """Factor the Gauss-Newton matrix plus this share of the rest of the Hessian."""
        form = self.form
        values = self.hessian(point) if curvature == 1 else self.gauss_newton(point)
        if 0 < curvature < 1:
            values = values + curvature * (self.hessian(point) - values)
        factor = form.factor_real(values, self.pins)
        if factor is not None and factor.sound:
            return factor
        if self.regularize and not curvature:
            return form.factor_real(self.gauss_newton(point), self.pins + 16 * form.rounding)
        return None

    def factor(self, point: Point, curvature: float) -> Solver | None:
        factor = self.cholesky(point, curvature)
        return None if factor is None else lambda point: -factor.solve(point.gradient)


def undamped_gauss_newton(model: AngleModel, x: ComplexArray, steps: int) -> Refinement:
    """Exactly `steps` full Gauss-Newton steps, whatever they do to the objective."""
    point = model.at(x)
    history, stop = [point.objective], Stop.ITERATION_LIMIT
    for _ in range(steps):
        solver = model.factor(point, 0.0)
        if solver is None or not np.isfinite(step := solver(point)).all():
            return Refinement(point.x, tuple(history), Stop.STALLED)
        done = -point.gradient @ step <= 1e-12 * point.objective + model.noise
        stop = Stop.CONVERGED if done else Stop.ITERATION_LIMIT
        point = model.at(model.move(point.x, step))
        history.append(point.objective)
    return Refinement(point.x, tuple(history), stop)
