"""Summaries and JSON for the commands that deal in states."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from certsync._arrays import BoolArray
from certsync.certificate import Certificate, Status
from certsync.cli.console import note, say, say_fields, say_json, say_table
from certsync.cli.inputs import Inputs
from certsync.errors import has_code
from certsync.estimation.diagnostics.fit import ChiSquare
from certsync.estimation.results import Estimate
from certsync.grid import kinds
from certsync.grid.places import describe_meter
from certsync.io.meters.files import meter_rows
from certsync.io.results.states import state_rows
from certsync.sync.metrics import grouped_rmse_degree

if TYPE_CHECKING:
    from certsync.cli.outputs import Figures
    from certsync.estimation.results import Judgement

_MOST_BUSES_SHOWN = 15
_ESTIMATE, _BEST = "the estimate", "the best state"  # what a range of angles lies around

Fields = list[tuple[str, str]]


def estimate_json(inputs: Inputs, result: Estimate, figures: "Figures") -> dict[str, Any]:
    network, meters = inputs.network, inputs.measurements
    return _verdict_json(inputs, result) | {
        "warnings": [*result.warnings, *figures.warnings],
        "start": result.start,
        "converged": result.converged,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "error": _error(inputs, result),
        "removed": meter_rows(meters, network, result.removed),
        "buses": state_rows(result.voltage, network, figures.errors, meters),
    }


def report_estimate(
    inputs: Inputs, result: Estimate, figures: "Figures", *, as_json: bool, searched: bool
) -> None:
    network, meters = inputs.network, inputs.measurements
    _warn(*result.warnings, *figures.warnings)
    if as_json:
        report = estimate_json(inputs, result, figures)
        if inputs.time is not None:  # a script for series need not mind a table of one time
            report["snapshots"] = [{"time": inputs.time} | report]
        say_json(report)
        return

    advice = "" if searched else "; try --remove-bad-data"
    if has_code(result.warnings, "at limit"):
        advice = "; --vm-range holds the estimate back, so try a wider one"
    if result.likely_cause:
        advice = "; a warning names the likely cause"
    fields = _verdict_fields(inputs, result, _ESTIMATE, advice)
    steps = f"{result.iterations} Newton step{'s' * (result.iterations != 1)}"
    fields.append(
        ("solver", f"{result.start} start, {steps}, {sum(result.seconds.values()):.2g} s")
    )
    if error := _error(inputs, result):
        angles = f"angles {error['va_rmse_degree']:.3g} degrees"
        fields.append(("RMS error", f"{angles}, magnitudes {error['vm_rmse_pu']:.2g} per unit"))
    removed = [describe_meter(network, meters.kind[i], meters.site[i]) for i in result.removed]
    fields += [("removed", meter) for meter in removed or ["no meter"] * searched]
    say_fields(fields)
    if network.n_buses <= _MOST_BUSES_SHOWN:
        rows = state_rows(result.voltage, network, figures.errors, meters)
        say()
        say_table(list(rows[0]), ([_cell(cell) for cell in row.values()] for row in rows), 0)


def report_judgement(inputs: Inputs, result: "Judgement", *, as_json: bool) -> None:
    best = result.best_certificate
    _warn(*result.warnings)
    if as_json:
        found = {
            "status": best.status.value,
            "objective": best.objective,
            "vm_range": best.vm_range,
            "angle_range_degree": best.angle_range_degree,
            "vm_distance_pu": result.vm_distance,
            "va_distance_degree": result.va_distance_degree,
        }
        rows = state_rows(result.voltage, inputs.network, measurements=inputs.measurements)
        rest = {"better_exists": result.better_exists, "best": found, "removed": [], "buses": rows}
        say_json(_verdict_json(inputs, result) | rest)
        return
    fields = _verdict_fields(inputs, result, _BEST, "")
    fields += [
        ("better state", "yes" if result.better_exists else "none found, beyond the tolerance"),
        ("best found", f"objective {best.objective:.8g}, {verdict_words(best, _BEST)}"),
        (
            "distance",
            f"up to {result.va_distance_degree:.3g} degrees and {result.vm_distance:.2g} per unit "
            "at a bus",
        ),
    ]
    say_fields(fields)


def report_simulation(inputs: Inputs, out: str, truth: str | None, *, as_json: bool) -> None:
    count = len(inputs.measurements)
    if as_json:
        say_json(source_json(inputs) | {"meters": count, "out": out, "truth": truth})
        return
    say(f"Wrote {count} meters of {inputs.network.name} to {out} ({inputs.simulation}).")
    if truth:
        say(f"Wrote the true state to {truth}.")


def source_json(inputs: Inputs) -> dict[str, Any]:
    simulation = inputs.simulation and asdict(inputs.simulation)
    return {"case": inputs.network.name, "simulated": simulation}


def say_source(inputs: Inputs) -> None:
    network, kind = inputs.network, "simulated meters" if inputs.simulation else "meters"
    zeros = f", and {inputs.zeros} exact zeros of P or Q" if inputs.zeros else ""
    count = len(inputs.measurements) - inputs.zeros
    say(f"{network.name}: {network.n_buses} buses, {count} {kind}{zeros}")


def verdict_words(certificate: Certificate, centre: str = _ESTIMATE) -> str:
    """The status in words. "Certified" never stands without the ranges that it assumes."""
    ranges = _ranges(certificate, centre) if certificate.certified else ""
    return certificate.status.replace("_", " ") + (ranges and f" for {ranges}")


def _warn(*warnings: str) -> None:
    for warning in warnings:
        note(f"warning: {warning}")


def _verdict_json(inputs: Inputs, result: "Estimate | Judgement") -> dict[str, Any]:
    certificate = result.certificate
    return source_json(inputs) | {
        "status": certificate.status.value,
        "objective": certificate.objective,
        "lower_bound": certificate.lower_bound,
        "gap": certificate.gap,
        "tolerance": certificate.tolerance,
        "proved": certificate.proved,
        "unique": certificate.unique,
        "vm_range": certificate.vm_range,
        "angle_range_degree": certificate.angle_range_degree,
        "reason": certificate.reason,
        "magnitudes": result.magnitudes,
        "chi_square": asdict(result.chi_square),
        "warnings": result.warnings,
    }


def _verdict_fields(
    inputs: Inputs, result: "Estimate | Judgement", centre: str, advice: str
) -> Fields:
    """Print the verdict, and return the figures behind it."""
    certificate = result.certificate
    say_source(inputs)
    colour = "green" if certificate.certified else "yellow"
    say(_headline(certificate, result.magnitudes, centre), colour)
    if certificate.reason:
        say(certificate.reason)
    rigour = ", proved in exact arithmetic for the states covered" if certificate.proved else ""
    fields = [
        ("objective", f"{certificate.objective:.8g}"),
        ("lower bound", f"{certificate.lower_bound:.8g}{rigour}"),
        ("gap", f"{certificate.gap:.2g} (tolerance {certificate.tolerance:.2g})"),
        ("covers", _scope(certificate, result.magnitudes, centre)),
    ]
    if certificate.certified:
        shown = "there may be several"
        if certificate.unique:
            shown = "only one among the states covered"
            if not (framed := _framed(inputs)).all():
                shown += ", up to a common phase" + " in each island with no angle meter" * bool(
                    framed.any()
                )
            shown += " (not part of the proof)" * certificate.proved
        fields.append(("optima", shown))
    return [*fields, ("chi-square", _fit(result.chi_square, advice))]


def _headline(certificate: Certificate, magnitudes: str, centre: str) -> str:
    if certificate.status is Status.INCONCLUSIVE:
        return "Inconclusive: rounding is too coarse to tell whether this state is optimal."
    if certificate.status is Status.NOT_CERTIFIED:
        return "Not certified: this state is not shown to be the best fit to the meters."
    rivals = "no state"
    if magnitudes == "fixed":
        rivals = "with magnitudes held at their readings, no set of angles"
    claim = "fits the meters better by more than the gap."
    if ranges := _ranges(certificate, centre):
        return f"Certified for {ranges}: {rivals} in that range {claim}"
    return f"Globally optimal, certified: {rivals} {claim}"


def _ranges(certificate: Certificate, centre: str) -> str:
    """What the bound assumes of a state, or nothing if it covers all."""
    ranges = []
    if certificate.vm_range:
        ranges.append("magnitudes from {:g} to {:g} per unit".format(*certificate.vm_range))
    if (angle := certificate.angle_range_degree) is not None:
        ranges.append(f"branch angles within {angle:g} degrees of {centre}'s")
    return " and ".join(ranges)


def _scope(certificate: Certificate, magnitudes: str, centre: str) -> str:
    ranges, fixed = _ranges(certificate, centre), magnitudes == "fixed"
    states = f"states with {ranges}" if ranges else "all angles" if fixed else "all states"
    return states + ", at the fixed magnitudes" * fixed


def _framed(inputs: Inputs) -> BoolArray:
    """Per island, whether its angles stand in the frame of its meters."""
    return kinds.metered_phase(inputs.network, inputs.measurements.kind, inputs.measurements.site)


def _fit(test: ChiSquare, advice: str) -> str:
    if test.threshold is None:
        return "no test: no meter is redundant"
    figures = f"{test.degrees_of_freedom} degrees of freedom, limit {test.threshold:.6g}"
    if test.passed:
        return f"passed ({figures})"
    return f"FAILED ({figures}): the meters disagree by more than their sigmas{advice}"


def _error(inputs: Inputs, result: Estimate) -> dict[str, float] | None:
    """RMS errors against the truth, each island in its meters' frame, else at its best phase."""
    if inputs.truth is None:
        return None
    network = inputs.network
    live = network.bus_node >= 0
    voltage, truth = result.voltage[live], inputs.truth[live]
    island = network.islands[network.bus_node[live]]
    free = ~_framed(inputs)[island]
    squares = np.sum(np.angle(voltage[~free] * truth[~free].conj(), deg=True) ** 2)
    if free.any():
        squares += free.sum() * grouped_rmse_degree(voltage[free], truth[free], island[free]) ** 2
    return {
        "va_rmse_degree": float(np.sqrt(squares / len(voltage))),
        "vm_rmse_pu": float(np.sqrt(np.mean((np.abs(voltage) - np.abs(truth)) ** 2))),
    }


def _cell(cell: Any) -> str:
    return "" if cell is None else f"{cell:.6f}" if isinstance(cell, float) else str(cell)
