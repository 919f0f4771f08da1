"""Print one result, as its summary or as JSON."""

from dataclasses import asdict
from typing import Any

from certsync.cli.console import say, say_json, warn
from certsync.cli.inputs import Inputs
from certsync.cli.outputs import Figures
from certsync.estimation.results import Estimate, Judgement
from certsync.report import estimates
from certsync.report.source import Source


def source_of(inputs: Inputs) -> Source:
    simulation = asdict(inputs.simulation) if inputs.simulation else None
    return Source(inputs.network, inputs.given, inputs.zero_injections, simulation)


def print_estimate(inputs: Inputs, result: Estimate, figures: Figures, *, as_json: bool) -> None:
    warn(*result.warnings, *figures.warnings)
    simulation = source_of(inputs).simulation
    known: dict[str, Any] = {"simulation": simulation, "truth": inputs.truth}
    if not as_json:
        say(*estimates.estimate_summary(result, errors=figures.errors, **known))
        return
    record = estimates.estimate_record(
        result, errors=figures.errors, more_warnings=figures.warnings, **known
    )
    if inputs.time is not None:  # a script for series need not mind a table of one time
        record["snapshots"] = [{"time": inputs.time} | record]
    say_json(record)


def print_judgement(result: Judgement, *, as_json: bool) -> None:
    warn(*result.warnings)
    if as_json:
        say_json(estimates.judgement_record(result))
    else:
        say(*estimates.judgement_summary(result))


def print_simulation(inputs: Inputs, out: str, truth: str | None, *, as_json: bool) -> None:
    count = len(inputs.measurements)
    if as_json:
        say_json(source_of(inputs).record() | {"meters": count, "out": out, "truth": truth})
        return
    say(f"Wrote {count} meters of {inputs.network.name} to {out} ({inputs.simulation}).")
    if truth:
        say(f"Wrote the true state to {truth}.")
