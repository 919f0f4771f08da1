"""Magnitudes: the modulus of a voltage or of a current."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.estimation.meters.phasors import Phasors
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import Analysis
from certsync.linalg.ball import UNIT, Ball, Numbers, below
from certsync.linalg.entries import Entries


def expand_moduli(weight: Numbers, y: Numbers, u0: RealArray) -> tuple[Numbers, RealArray]:
    """d and c in w (u - m)^2 = w (u0 - m)^2 + d (u^2 - u0^2) + c (u - u0)^2, with c rounded down.

    y is w (u0 - m), and so c is w m / u0.
    """
    d = y / u0
    return d, below(weight - d)


def enclose_moduli(phasor: Ball) -> Ball:
    u = np.abs(phasor.mid)
    return Ball(u, phasor.radius + 4 * UNIT * u)


@dataclass(frozen=True, eq=False)
class VoltageModuli:
    """|v| at every node, metered or not."""

    analysis: Analysis
    degree = 1

    @cached_property
    def node(self) -> IntArray:
        return np.arange(self.analysis.n)

    def predict(self, v: ComplexArray) -> RealArray:
        return np.abs(v)

    def residual(self, predicted: RealArray, target: RealArray) -> RealArray:
        return predicted - target

    def size(self, v: ComplexArray) -> RealArray:
        return np.abs(v)

    def enclose(self, v: Ball, near: RealArray) -> Ball:
        return enclose_moduli(v)

    def evaluate(
        self,
        v: ComplexArray,
        sqrt_weight: RealArray,
        target: RealArray,
        residual: RealArray,
        gradient: RealArray,
    ) -> None:
        _evaluate_voltages(v, sqrt_weight, target, residual, gradient)

    def jacobian(self, v: ComplexArray, sqrt_weight: RealArray) -> Entries:
        return Entries(sqrt_weight * np.abs(v), self.node, 2 * self.node)

    def add_gain(self, v: ComplexArray, sqrt_weight: RealArray, values: RealArray) -> None:
        values[:, 0][self.analysis.diagonal] += (sqrt_weight * np.abs(v)) ** 2

    def add_curvature(
        self,
        v: ComplexArray,
        sqrt_weight: RealArray,
        residual: RealArray,
        share: float,
        values: RealArray,
    ) -> None:
        if share:
            values[:, 0][self.analysis.diagonal] += share * sqrt_weight * residual * np.abs(v)


@dataclass(frozen=True, eq=False)
class CurrentModuli:
    """|Av| at each site where a current is metered, if only by its angle."""

    phasors: Phasors
    degree = 1

    @property
    def node(self) -> IntArray:
        return self.phasors.rows.own_column

    def predict(self, v: ComplexArray) -> RealArray:
        return np.abs(self.phasors.nonzero_values(v))

    def residual(self, predicted: RealArray, target: RealArray) -> RealArray:
        return predicted - target

    def size(self, v: ComplexArray) -> RealArray:
        return self.phasors.size(v)

    def enclose(self, v: Ball, near: RealArray) -> Ball:
        return enclose_moduli(self.phasors.enclose(v))

    def evaluate(
        self,
        v: ComplexArray,
        sqrt_weight: RealArray,
        target: RealArray,
        residual: RealArray,
        gradient: RealArray,
    ) -> None:
        values, c = self.phasors.linearize(v)
        residual[:] = sqrt_weight * (np.abs(values) - target)
        self.phasors.add_gradient(c, sqrt_weight * residual * np.abs(values), gradient)

    def jacobian(self, v: ComplexArray, sqrt_weight: RealArray) -> Entries:
        values, c = self.phasors.linearize(v)
        return self.phasors.jacobian(c, sqrt_weight * np.abs(values))

    def add_gain(self, v: ComplexArray, sqrt_weight: RealArray, values: RealArray) -> None:
        (current, c), none = self.phasors.linearize(v), np.zeros(len(sqrt_weight))
        self.phasors.add_form(c, values, (sqrt_weight * np.abs(current)) ** 2, none, none)

    def add_curvature(
        self,
        v: ComplexArray,
        sqrt_weight: RealArray,
        residual: RealArray,
        share: float,
        values: RealArray,
    ) -> None:
        """Near zero a current's curvature dwarfs its gain, so all of it is kept if it is convex.

        A negative reading makes a kink at zero. A parabola that lies above the kink stands in for
        it, so that steps close in on zero and do not jump across.
        """
        current, c = self.phasors.linearize(v)
        slope = sqrt_weight * residual * np.abs(current)
        kink = np.maximum(slope - (sqrt_weight * np.abs(current)) ** 2, 0)
        self.phasors.add_bend(c, share * slope, values)
        self.phasors.add_form(c, values, kink, 0 * kink, np.maximum(slope, share * slope))


@kernel
def _evaluate_voltages(
    v: ComplexArray,
    sqrt_weight: RealArray,
    target: RealArray,
    residual: RealArray,
    gradient: RealArray,
) -> None:
    for i in range(len(v)):
        u = np.sqrt(v[i].real ** 2 + v[i].imag ** 2)
        residual[i] = sqrt_weight[i] * (u - target[i])
        gradient[i, 0] += sqrt_weight[i] * residual[i] * u
