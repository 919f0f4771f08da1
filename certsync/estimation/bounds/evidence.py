"""What a lower bound rests on. It is kept with the result, and its matrices are built on demand."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, RealArray
from certsync._caching import cached_property
from certsync.certificate import Slack
from certsync.errors import InputError
from certsync.estimation.bounds.expansion import Expansion, expand
from certsync.estimation.bounds.floor import FloorTest
from certsync.estimation.bounds.local import local_test
from certsync.estimation.bounds.multipliers import Test
from certsync.estimation.bounds.region import Region
from certsync.estimation.bounds.sector import sector_test
from certsync.estimation.problem.exact_meters import allowed_miss, any_may_be_missed
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid.places import name_buses
from certsync.report.display import named


def pose_test(name: str, expansion: Expansion, region: Region) -> Test | None:
    """None if the test does not apply to these meters or this region."""
    tests = {"local": local_test, "floor": FloorTest, "sector": sector_test}
    return tests[name](expansion, region)


@dataclass(frozen=True, eq=False)
class Evidence:
    """On one island, objective >= `offset` + z* `matrix` z, if any `premise` is semidefinite.

    `test` is "local", "floor" or "sector". docs/explanation/full-certificate.md gives each one's
    variables z, and `point` is their value at the estimate. The test "boxes" has no matrix.
    """

    test: str
    multipliers: RealArray
    problem: WlsProblem
    solution: Solution
    region: Region
    # In a series, the earlier evidence whose multipliers passed again without being improved
    lender: "Evidence | None" = field(default=None, kw_only=True, repr=False)

    def __repr__(self) -> str:
        return named(self, f"the {self.test} test", f"on {name_buses(self.buses, most=3)}")

    @property
    def buses(self) -> tuple[int, ...]:
        network = self.problem.network
        return network.buses_at(np.ones(network.n_nodes, dtype=bool))

    @property
    def point(self) -> ComplexArray:
        return self.posed().point

    @property
    def offset(self) -> float:
        return self._slack.offset

    @property
    def matrix(self) -> sp.csr_array:
        return self._slack.form.to_sparse()

    @property
    def premise(self) -> sp.csr_array | None:
        premise = self._slack.premise
        return premise and premise[0].to_sparse()

    @property
    def charge(self) -> float:
        """What the bound gives up so that its states include the estimate."""
        problem = self.problem
        return expand(problem, self.solution).charge if any_may_be_missed(problem) else 0.0

    def extended_to(self, voltage: ComplexArray, bound: float, *, rigorous: bool = False) -> float:
        """This evidence's bound, less what it costs to let the states miss as this one does."""
        if not any_may_be_missed(self.problem):
            return bound
        ours = expand(self.problem, self.solution, rigorous=rigorous)
        theirs = allowed_miss(self.problem, voltage, rigorous=rigorous)
        wider = replace(ours, allowed_miss=np.maximum(ours.allowed_miss, theirs))
        return float(np.nextafter(bound - (wider.charge - ours.charge), -np.inf))

    def posed(self, *, rigorous: bool = False) -> Test:
        test = pose_test(
            self.test, expand(self.problem, self.solution, rigorous=rigorous), self.region
        )
        assert test is not None  # it applied when this evidence was made
        return test

    @cached_property
    def tuning(self) -> RealArray:
        test = self.posed()
        assert isinstance(test, FloorTest)
        return test.tuning(self.multipliers)

    @property
    def _slack(self) -> Slack:
        return self.posed().slack(self.multipliers)


@dataclass(frozen=True, eq=False, repr=False)
class BoxEvidence(Evidence):
    """Branch and prune covered the states of the region within `miss` of the exact meters."""

    miss: RealArray

    def extended_to(self, voltage: ComplexArray, bound: float, *, rigorous: bool = False) -> float:
        """The boxes say nothing of a state that misses by more."""
        theirs = allowed_miss(self.problem, voltage, rigorous=rigorous)
        return bound if (theirs <= self.miss).all() else 0.0

    def posed(self, *, rigorous: bool = False) -> Test:
        raise InputError("the boxes test has no matrix, offset or point: it searches the region")
