"""The local test: each modulus meter pays for the change in its own modulus, and for no other."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import ComplexArray, RealArray, largest
from certsync.certificate import Slack
from certsync.estimation.bounds.expansion import Expansion
from certsync.estimation.bounds.quadratic import (
    NO_LINKS,
    Shape,
    pair_weights,
    quadratic_slack,
    xi_multipliers,
)
from certsync.estimation.bounds.region import Region


def local_test(expansion: Expansion, region: Region) -> "LocalTest | None":
    """None if some modulus cannot pay, as for an angle meter that stands alone."""
    indexing = expansion.problem.indexing
    e, curvature = pair_weights(expansion, region.low, region.high)
    spare = expansion.spare(curvature)
    shape = indexing.remember_for_pattern(
        "local shape", lambda: Shape(indexing.detached(), NO_LINKS)
    )
    return LocalTest(expansion, region, shape, e, spare) if largest(-spare) <= 0 else None


@dataclass(frozen=True, eq=False)
class LocalTest:
    """It has no multipliers to find."""

    expansion: Expansion
    region: Region
    shape: Shape
    e: RealArray
    spare: RealArray

    @property
    def point(self) -> ComplexArray:
        return self.shape.per_variable(self.expansion.voltage)

    def first_multipliers(self) -> RealArray:
        return np.empty(0)

    def slack(self, multipliers: RealArray) -> Slack:
        """S + Q: inequality (3). A node's xi and the zeta of each angle meter take equal shares."""
        expansion, box, share = self.expansion, (self.region.low, self.region.high), self.spare
        index, n = expansion.problem.indexing.arguments.modulus_index, len(box[0])
        if len(index):
            n_shares = np.bincount(index, minlength=len(share)) + (np.arange(len(share)) < n)
            share = share / np.maximum(n_shares, 1) * (1 - 1e-14)
        c = xi_multipliers(expansion, box[0], share[:n])
        return quadratic_slack(expansion, self.shape, box, self.e, c, share[index], np.empty(0))

    def may_pass(self, multipliers: RealArray, shift: float) -> bool:
        return False

    def improve(self, multipliers: RealArray, rng: np.random.Generator) -> None:
        return None
