"""What a result is about: a network and its meters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from certsync.errors import InputError
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.zero_injections import with_zero_injections

if TYPE_CHECKING:
    from certsync.estimation.results import Estimate, Judgement

Simulation = dict[str, Any] | None  # the settings that made the meters, if they are simulated


@dataclass(frozen=True, eq=False)
class Source:
    network: Network
    measurements: Measurements  # as given
    zero_injections: bool = False
    simulation: Simulation = None

    @classmethod
    def of(cls, result: "Estimate | Judgement", simulation: Simulation = None) -> "Source":
        if result.network is None or result.measurements is None:
            raise InputError("this result does not carry its network and its meters")
        return cls(result.network, result.measurements, result.zero_injections, simulation)

    def completed(self) -> Measurements:
        """The given meters, then any zero injections."""
        if self.zero_injections and self.network.zero_injection.any():
            return with_zero_injections(self.network, self.measurements)
        return self.measurements

    def heading(self) -> str:
        network, given = self.network, self.measurements
        kind = "simulated meters" if self.simulation else "meters"
        text = f"{network.name}: {network.n_buses} buses, {len(given)} {kind}"
        if zeros := len(self.completed()) - len(given):
            text += f", and {zeros} exact zeros of P or Q"
        return text

    def record(self) -> dict[str, Any]:
        return {"case": self.network.name, "simulated": self.simulation}
