"""Arguments and options that several commands share."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

from typer import Argument, Option

_CERTIFICATE = "The certificate"
_READING = "Reading the meters"
_SERIES = "A series of snapshots"
_SIMULATION = "Simulation, when there are no meters"


class MagnitudeChoice(StrEnum):
    AUTO = "auto"
    FIXED = "fixed"
    FREE = "free"


class MeterChoice(StrEnum):
    BUS = "bus"
    FLOW = "flow"
    ALL = "all"
    SCADA = "scada"
    FEW_VM = "few-vm"
    FLOWS = "flows"
    FEEDER = "feeder"
    UNPAIRED = "unpaired"
    PMU = "pmu"


Case = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A MATPOWER case name; an .m, .mat, .raw or .rawx file; the .json of pandapower or "
        "power-grid-model; or a CGMES model as a zip, a folder or a quoted pattern of files.",
    ),
]
MeterFile = Annotated[
    str | None,
    Argument(
        metavar="[METERS]",
        help="A meter table. Default: a pandapower net's own table, else simulated meters.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a summary.")]
Plot = Annotated[str | None, Option(metavar="FILE", help="Draw a figure (.png, .pdf or .svg).")]
VmRange = Annotated[
    tuple[float, float] | None,
    Option(
        metavar="LOW HIGH",
        help="Consider only the states whose magnitudes lie in this range, in per unit.",
        rich_help_panel=_CERTIFICATE,
    ),
]
AngleRange = Annotated[
    float | None,
    Option(
        "--angle-range",
        metavar="DEGREES",
        help="Allow a certificate that covers only the states whose branch angles are this "
        "near the estimate's. Meters that are not in P, Q pairs may need one.",
        rich_help_panel=_CERTIFICATE,
    ),
]
Proof = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="Write a proof that `certsync check`, or checker.py alone, verifies.",
        rich_help_panel=_CERTIFICATE,
    ),
]
Sheet = Annotated[
    str | None, Option(help="The workbook's sheet that holds the meters.", rich_help_panel=_READING)
]
SkipUnsupported = Annotated[
    bool,
    Option(
        "--skip-unsupported",
        help="As --skip-unusable, and leave out all angle and current meters too.",
        rich_help_panel=_READING,
    ),
]
Meters = Annotated[
    MeterChoice | None,
    Option(
        metavar="LAYOUT",
        help="bus (default), flow or all: P and Q there, and every voltage. "
        "scada, few-vm, flows, feeder, unpaired or pmu: a random layout like a real grid's.",
        rich_help_panel=_SIMULATION,
    ),
]
SigmaPower = Annotated[
    float | None,
    Option(
        help="Noise on P and Q, per unit. Default: 0.02, or the layout's own.",
        rich_help_panel=_SIMULATION,
    ),
]
SigmaVm = Annotated[
    float | None,
    Option(
        help="Noise on magnitudes, per unit. Default: 0 (exact), or the layout's own.",
        rich_help_panel=_SIMULATION,
    ),
]
Seed = Annotated[
    int | None,
    Option(
        min=0, help="Seed of the layout and the noise. Default: 0.", rich_help_panel=_SIMULATION
    ),
]


@dataclass(frozen=True)
class Certifying:
    """The keywords that `estimate` and `certify_state` share."""

    magnitudes: Annotated[
        MagnitudeChoice,
        Option(help="fixed holds voltage magnitudes at their readings, whatever their sigma."),
    ] = MagnitudeChoice.AUTO
    prove: Annotated[
        bool,
        Option(
            "--prove",
            help="Make the lower bound hold in exact arithmetic.",
            rich_help_panel=_CERTIFICATE,
        ),
    ] = False
    tolerance: Annotated[
        float | None,
        Option(
            metavar="GAP",
            help="The largest gap that counts as certified. Default, for each island: 1e-4 of the "
            "objective less its constant part. In all it is at most 1.",
            rich_help_panel=_CERTIFICATE,
        ),
    ] = None
    vm_range: VmRange = None
    angle_range_degree: AngleRange = None
    partial: Annotated[
        bool,
        Option("--partial", help="Leave out the buses that the meters do not determine."),
    ] = False
    exhaustive: Annotated[
        bool,
        Option(
            "--exhaustive",
            help="Search all states by branch and prune, for a verdict and for every optimum. "
            "It suits small grids.",
            rich_help_panel=_CERTIFICATE,
        ),
    ] = False
    time_limit: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="How long --exhaustive may search. Default: 60.",
            rich_help_panel=_CERTIFICATE,
        ),
    ] = None


@dataclass(frozen=True)
class Reading:
    """The keywords of `load_inputs` that choose among the meters."""

    readings: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="A table with a column time and one column per meter. METERS then lists those "
            "meters, with a column name and no value.",
            rich_help_panel=_READING,
        ),
    ] = None
    zero_injections: Annotated[
        bool,
        Option(
            "--zero-injections",
            help="Add exact zero P and Q at each unmetered bus that has no load and no source.",
            rich_help_panel=_READING,
        ),
    ] = False
    sheet: Sheet = None
    skip_unusable: Annotated[
        bool,
        Option(
            "--skip-unusable",
            help="Leave out a meter that cannot be used, such as one that reads power on an open "
            "line, instead of refusing it. An unknown label is still refused.",
            rich_help_panel=_READING,
        ),
    ] = False
    skip_unsupported: SkipUnsupported = False


@dataclass(frozen=True)
class Simulating:
    """The keywords of `simulate_inputs`. None stands for an option that was not given."""

    meters: Meters = None
    sigma_power: SigmaPower = None
    sigma_vm: SigmaVm = None
    seed: Seed = None
    scale_generation: Annotated[
        bool | None,
        Option(
            "--scale-generation",
            help="Scale generation to the load and losses, for a case with a placeholder dispatch.",
            rich_help_panel=_SIMULATION,
        ),
    ] = None


@dataclass(frozen=True)
class Working:
    """Where a series runs, and from where."""

    workers: Annotated[
        int,
        Option(metavar="N", help="Processes to use; -1 for one per core.", rich_help_panel=_SERIES),
    ] = 1
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="Use the workers of this Dask scheduler instead.",
            rich_help_panel=_SERIES,
        ),
    ] = None
    resume: Annotated[
        bool,
        Option(
            "--resume",
            help="Go on from the snapshots that an interrupted run of this command has saved.",
            rich_help_panel=_SERIES,
        ),
    ] = False


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer a parameter that is a dataclass as one option per field."""
    own = signature(command).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    flat = [
        option.replace(kind=Parameter.KEYWORD_ONLY)
        for name, p in own.items()
        for option in (signature(groups[name]).parameters.values() if name in groups else [p])
    ]

    @wraps(command)
    def call(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    call.__signature__ = Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {option.name: option.annotation for option in flat}
    return call
