"""From a command's arguments to a network and its meters."""

import os
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from certsync._arrays import ComplexArray
from certsync._caching import cached_property
from certsync.cli.console import note
from certsync.errors import InputError, SolverError
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.io.cases.load import load_network, open_case
from certsync.io.cases.reader import Reader

if TYPE_CHECKING:
    from certsync.grid.snapshot import Snapshot, Time
    from certsync.io.meters.duplicates import Notes

_NO_ZEROS = "warning: --zero-injections had no effect: no bus is known to lack load and source"


@dataclass(frozen=True)
class Simulation:
    meters: str = "bus"
    sigma_power: float | None = None  # None: the layout's own
    sigma_vm: float | None = None
    seed: int = 0

    def __str__(self) -> str:
        return ", ".join(f"{name} {v}" for name, v in asdict(self).items() if v is not None)


@dataclass(frozen=True)
class ScaledSimulation(Simulation):
    scale_generation: bool = True


@dataclass(frozen=True, eq=False)
class Inputs:
    network: Network
    given: Measurements
    simulation: Simulation | None = None
    truth: ComplexArray | None = None
    reader: Reader | None = None  # of the case, which may write results in its own format
    zero_injections: bool = False  # asked for, on a network that has some
    time: "Time" = None

    @cached_property
    def measurements(self) -> Measurements:
        """The given meters, then any zero injections."""
        from certsync.estimation.problem.reduction import Reduction

        return Reduction(self.network, self.given, (), self.zero_injections).meters


@dataclass(frozen=True, eq=False)
class Series:
    """The snapshots of a table with several times."""

    network: Network  # of the case as it is given
    snapshots: Iterator["Snapshot"]
    total: int
    size: int  # the most readings that they may have in all
    notes: "Notes"  # on the snapshots drawn so far
    case: str
    meter_file: str
    readings: str | None
    reading: dict[str, Any]  # the options by which they are read
    zero_injections: bool  # to be added to each snapshot

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"the table has {self.total} times, and {what} takes one: keep the rows of "
            "one time, or remove the time column if they are meant as one snapshot. "
            "`certsync estimate CASE METERS` gives one estimate per time",
            self.readings or self.meter_file,
        )


def load_inputs(case: str, meter_file: str | None, *reading: Any, **options: Any) -> Inputs:
    """As `load_inputs_or_series`, for a command that takes one snapshot."""
    inputs = load_inputs_or_series(case, meter_file, *reading, **options)
    if isinstance(inputs, Series):
        raise inputs.refusal("this command")
    return inputs


def load_inputs_or_series(
    case: str,
    meter_file: str | None,
    skip_unsupported: bool = False,
    sheet: str | None = None,
    *,
    readings: str | None = None,
    skip_unusable: bool = False,
    zero_injections: bool = False,
    places_only: bool = False,
    **simulation: Any,
) -> Inputs | Series:
    """The named meters, else the case's own, else simulated ones.

    With `places_only` their readings do not matter, so a case needs no power flow.
    """
    if readings is not None and meter_file is None:
        raise InputError("--readings needs METERS, the list that says what each column's meter is")
    reader = open_case(case)
    network = load_network(reader)
    source: Any = meter_file
    if meter_file is None and reader.meters():
        from certsync.io.meters.reader import has_meters

        source = case if has_meters(reader) else None
    if source is None:
        inputs = simulate_inputs(network, places_only=places_only, **simulation)
        basis = "placed" if inputs.truth is None else "simulated from the power flow"
        note(f"No meters given: {basis} ({inputs.simulation}).")
    else:
        from certsync.io.meters.snapshots import open_series

        origin = os.fspath(source)
        if unused := [name.replace("_", "-") for name, v in simulation.items() if v is not None]:
            note(f"warning: --{', --'.join(unused)} had no effect: the meters come from {origin}")
        source = reader if origin == case and reader.meters() else source
        reading: dict[str, Any] = {
            "skip_unsupported": skip_unsupported,
            "skip_unusable": skip_unusable,
            "sheet": sheet,
        }
        table = open_series(source, network, readings, **reading)
        if (total := len(table.times)) > 1:
            if zero_injections and not network.zero_injection.any():
                note(f"{_NO_ZEROS}, unless a status makes one")
            found = iter(table), total, table.size, table.notes
            return Series(network, *found, case, origin, readings, reading, zero_injections)
        (snapshot,) = table
        table.notes.warn()
        if snapshot.error:
            raise snapshot.error
        assert snapshot.measurements is not None
        inputs = Inputs(snapshot.network_in(network), snapshot.measurements, time=snapshot.time)
    if zero_injections and not inputs.network.zero_injection.any():
        note(_NO_ZEROS)
        zero_injections = False
    return replace(inputs, reader=reader, zero_injections=zero_injections)


def simulate_inputs(case: str | Network, *, places_only: bool = False, **options: Any) -> Inputs:
    from certsync.grid.meter_layouts import LAYOUTS
    from certsync.grid.power_flow import power_flow
    from certsync.grid.simulation import SIGMA_POWER, SIGMA_VM, simulate

    given = {name: value for name, value in options.items() if value is not None}
    scaled = bool(given.pop("scale_generation", False))
    if given.get("meters") not in LAYOUTS:
        given = {"sigma_power": SIGMA_POWER, "sigma_vm": SIGMA_VM} | given
    settings, network, truth = Simulation(**given), load_network(case), None
    with suppress(SolverError) if places_only else nullcontext():
        truth = power_flow(network, scale_generation=scaled)
    state = network.to_buses(network.stored_voltage) if truth is None else truth
    meters = simulate(network, state, **asdict(settings))
    return Inputs(network, meters, ScaledSimulation(**given) if scaled else settings, truth)


def check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Refuse, before any work, an output with no folder or one that would replace another file."""
    taken = {os.path.realpath(path) for path in inputs if path and os.path.exists(path)}
    for path in filter(None, outputs):
        real = os.path.realpath(path)
        if real in taken:
            raise InputError("the command also reads or writes this file; choose another", path)
        if not os.path.isdir(os.path.dirname(real)):
            raise InputError("cannot write the file: its folder does not exist", path)
        taken.add(real)
