"""The full problem as a value that any method can be handed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from certsync._arrays import ComplexArray
from certsync._caching import cached_property
from certsync._frozen import Frozen
from certsync.errors import InputError
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network


@dataclass(frozen=True, eq=False)
class FullProblem(Frozen):
    """Weighted least squares in magnitudes and angles. A point has a complex voltage per bus."""

    network: Network
    measurements: Measurements
    # The `vm_range` and `angle_range_degree` of `estimate`, under which points are judged
    ranges: Mapping[str, Any] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return self.network.n_buses

    def objective(self, x: ComplexArray) -> float:
        """The sum of (residual / sigma)^2. Meters of sigma 0 are constraints, and add nothing."""
        return self.posed.objective(self.posed.predict(self.network.to_nodes(x)))

    @cached_property
    def posed(self) -> WlsProblem:
        return pose(self.network, self.measurements, "free")


def full_problem(pair: Any, **ranges: Any) -> FullProblem:
    """The problem of a caller's pair (network, measurements), given in place of a PhaseProblem."""
    match pair:
        case FullProblem():
            return pair
        case (Network() as network, measurements):
            return FullProblem(network, meters_on(network, measurements), ranges)
    raise InputError(
        f"expected a PhaseProblem or a pair (network, measurements), got {type(pair).__name__}"
    )
