"""`certsync observability`."""

from typer import Exit

from certsync.cli import UNOBSERVABLE
from certsync.cli import options as o


def observability(
    case: o.Case,
    meter_file: o.MeterFile = None,
    json: o.Json = False,
    *,
    reading: o.Reading,
    simulating: o.Simulating,
) -> None:
    """Say which buses the meters determine, which meters are critical, and what to add."""
    import certsync as cs
    from certsync.cli.console import say, say_json
    from certsync.cli.inputs import load_inputs
    from certsync.cli.printing import source_of
    from certsync.estimation.observability.report import summary_lines
    from certsync.report.observability import observability_record

    inputs = load_inputs(case, meter_file, places_only=True, **vars(reading), **vars(simulating))
    result = cs.observability(inputs.network, inputs.measurements)
    if json:
        say_json(observability_record(source_of(inputs), result))
    else:
        say(*summary_lines(source_of(inputs), result))
    raise Exit(0 if result.observable else UNOBSERVABLE)
