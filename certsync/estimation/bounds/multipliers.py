"""The search for a test's multipliers. It only proposes: the certificate module decides.

Each test asks that K - N be semidefinite, and each multiplier adds one square to K and one to N.
Random vectors, enriched in the directions where K^-1 N is large, show which of its two squares
matters more. Scaling it by a small power of their ratio descends the trace of a power of K^-1 N.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from certsync._arrays import Array, ComplexArray, RealArray
from certsync.certificate import Slack
from certsync.linalg.cholesky import Factor
from certsync.linalg.form import HermitianForm

_PROBES = 16  # real vectors; a complex one counts twice


@dataclass(frozen=True, eq=False)
class Step:
    """New multipliers, and how the old ones fared."""

    multipliers: RealArray
    growth: float  # about the largest modulus of an eigenvalue of K^-1 N; under 1 would pass
    obstacles: RealArray  # per node, how much of the worst directions lies there


class Test(Protocol):
    """A test of optimality with multipliers to find, on one region."""

    @property
    def point(self) -> ComplexArray:
        """The expansion point, in the variables of the slack."""

    def first_multipliers(self) -> RealArray: ...

    def slack(self, multipliers: RealArray) -> Slack: ...

    def may_pass(self, multipliers: RealArray, shift: float) -> bool:
        """False if no other multipliers would do either, with this much added to the diagonal."""

    def improve(self, multipliers: RealArray, rng: np.random.Generator) -> Step | None: ...


@dataclass(frozen=True, eq=False)
class Probes:
    """Columns M^k x and M^(k+1) x, for M = K^-1 N and x drawn from N(0, K^-1).

    The last three are per row of the form.
    """

    growth: float
    before: Array
    gain: RealArray  # what that row's square in K takes off the trace
    loss: RealArray  # what its square in N adds to it
    last_square: RealArray  # its mean square at the last step


def probe(factor: Factor, rest: HermitianForm, rng: np.random.Generator, steps: int) -> Probes:
    """`factor` is that of K, and `rest` is -N."""
    # Signs serve as well as Gaussian draws, and cost far less.
    n, complex_form = factor.analysis.n, np.iscomplexobj(factor.lower)
    bits = np.unpackbits(np.frombuffer(rng.bytes(n * _PROBES // 8), dtype=np.uint8))
    size = 0.5**0.5 if complex_form else 1.0
    noise = np.array([-size, size]).take(bits).reshape(n, _PROBES).view(factor.lower.dtype)
    x, norms = factor.solve_many(noise, half=True), []
    for _ in range(steps + 1):
        before, image = x, rest.apply_many(x)
        x = factor.solve_many(image)
        norms.append(abs(np.vdot(x, image)) + 1e-300)  # x*Kx
    loss, last = (rest.rows.mean_squares(rest.data, y) for y in (before, x))
    return Probes(float(np.sqrt(norms[-1] / norms[-2])), before, np.sqrt(loss * last), loss, last)


def factor_despite_rounding(form: HermitianForm, pins: RealArray | float) -> Factor | None:
    """Factor a semidefinite K. Where it is singular, the probes then swell and show the place."""
    return form.factor(pins + form.rounding) or form.factor(pins + 1e3 * form.rounding)


def rebalance(multipliers: RealArray, gain: RealArray, loss: RealArray, rate: float) -> RealArray:
    return multipliers * np.fmin(np.fmax((gain / loss) ** rate, 0.1), 10)
