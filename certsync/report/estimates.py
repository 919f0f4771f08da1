"""The summary, the title and the record of an estimate, and those of a judged state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.errors import codes, has_code
from certsync.grid import kinds
from certsync.grid.places import describe_meter, name_buses
from certsync.io.meters.files import meter_rows
from certsync.io.results.states import state_columns, state_rows
from certsync.report import verdict
from certsync.report.display import Summary, named
from certsync.report.source import Simulation, Source
from certsync.report.text import Fields, Line, counted, field_lines, table_lines
from certsync.sync.metrics import grouped_rmse_degree

if TYPE_CHECKING:
    from certsync.estimation.results import Estimate, Judgement

_MOST_BUSES_SHOWN = 15
_MOST_MINIMA_SHOWN = 5
_MOST_WARNINGS_SHOWN = 8
_CERTIFICATE_KEYS = (
    *("objective", "lower_bound", "gap", "tolerance", "proved", "unique", "zero_gap"),
    *("vm_range", "angle_range_degree", "reason"),
)
_LIST_KEYS = "minima_complete", "minima_vm_range", "minima_angle_range_degree"
_SOLVER_KEYS = "start", "converged", "iterations", "seconds"

EDITED = "the voltages were edited after the verdict, which no longer applies"

StandardErrors = Mapping[str, RealArray] | None  # as columns of the state table


def estimate_summary(
    result: "Estimate",
    *,
    simulation: Simulation = None,
    truth: ComplexArray | None = None,
    errors: StandardErrors = None,
) -> list[Line]:
    """All but the warnings. A small grid's state is listed too."""
    source = Source.of(result, simulation)
    network, meters = source.network, source.measurements
    fields = _verdict_fields(source, result, verdict.ESTIMATE, _advice(result))
    others = _other_optima(source, result) if result.minima_complete else []
    if others:
        fields = [(name, "several" if name == "optima" else text) for name, text in fields]
    steps, seconds = counted(result.iterations, "Newton step"), sum(result.seconds.values())
    fields.append(("solver", f"{result.start} start, {steps}, {seconds:.2g} s"))
    if len(result.minima) > 1:
        shown = [f"{each.objective:.6g}" for each in result.minima[:_MOST_MINIMA_SHOWN]]
        fields.append(("minima", f"{len(result.minima)} found, the lowest at {', '.join(shown)}"))
    if result.minima_complete is not None:
        fields.append(("exhaustive", _exhaustive(result)))
    fields += [("also optimal", text) for text in others]
    if truth is not None:
        error = _error(source, result.voltage, truth)
        angles = f"angles {error['va_rmse_degree']:.3g} degrees"
        fields.append(("RMS error", f"{angles}, magnitudes {error['vm_rmse_pu']:.2g} per unit"))
    for k in result.removed:
        row = f" ({meters.origin.word} {meters.origin.place[k]})" if meters.origin else ""
        fields.append(("removed", describe_meter(network, meters.kind[k], meters.site[k]) + row))
    if result.remove_bad_data and not result.removed:
        fields.append(("removed", "no meter"))

    lines = _lines(source, result, verdict.ESTIMATE, fields)
    if network.n_buses <= _MOST_BUSES_SHOWN:
        rows = state_rows(result.voltage, network, errors, meters)
        cells = ([_cell(value) for value in row.values()] for row in rows)
        lines += [Line(), *table_lines(list(rows[0]), cells, text_columns=0)]
    return lines


def python_summary(result: Any, summary: Callable[[Any], list[Line]]) -> Summary:
    """The `summary` of an estimate or a judgement, then what the command gives as warnings."""
    if result.edited:
        return Summary(f"No verdict: {EDITED}. certify_state judges them as they are now.")
    if result.network is None:  # built by a caller, or pickled by an earlier release
        lines = verdict.verdict_lines(result.certificate, result.magnitudes, verdict.BEST_STATE)
        lines += field_lines(verdict.bound_fields(result.certificate))
    else:
        lines = summary(result)
    lines += [Line(f"warning: {text}") for text in result.warnings[:_MOST_WARNINGS_SHOWN]]
    if (hidden := len(result.warnings) - _MOST_WARNINGS_SHOWN) > 0:
        lines.append(Line(f"and {hidden} more in .warnings"))
    return Summary.of(lines)


def result_repr(result: "Estimate | Judgement", centre: str, remark: str) -> str:
    name = result.network and repr(result.network.name)
    if result.edited:
        return named(result, name, EDITED)
    dark, warnings = len(result.unobservable_buses), len(result.warnings)
    return named(
        result,
        name,
        verdict.phrase(result.certificate, result.magnitudes, centre),
        f"objective {result.objective:.6g}",
        f"chi-square test {verdict.fit_words(result.chi_square)}",
        remark,
        dark and f"without {name_buses(result.unobservable_buses, most=3)}",
        warnings and counted(warnings, "warning"),
    )


def estimate_title(result: "Estimate") -> str:
    """The verdict and the fit, for a figure."""
    if result.edited:
        return EDITED
    status = verdict.phrase(result.certificate, result.magnitudes)
    fit = verdict.fit_words(result.chi_square)
    title = f"objective {result.objective:.6g}, {status}; chi-square test {fit}"
    if buses := result.unobservable_buses:
        title += f"; without {name_buses(buses, most=3)}"
    return title


def estimate_record(
    result: "Estimate",
    *,
    simulation: Simulation = None,
    truth: ComplexArray | None = None,
    errors: StandardErrors = None,
    more_warnings: Sequence[str] = (),
) -> dict[str, Any]:
    source = Source.of(result, simulation)
    network, meters = source.network, source.measurements
    return {
        **_verdict_record(source, result),
        **_warnings_record([*result.warnings, *more_warnings]),
        **{key: getattr(result, key) for key in _SOLVER_KEYS},
        "minima": [{"objective": each.objective, "start": each.start} for each in result.minima],
        **{key: getattr(result, key) for key in _LIST_KEYS},
        "error": None if truth is None else _error(source, result.voltage, truth),
        "removed": meter_rows(meters, network, result.removed),
        "buses": state_rows(result.voltage, network, errors, meters),
    }


def short_record(result: "Estimate") -> dict[str, Any]:
    """The keys that a series' summary needs, at a cost that does not grow with the grid."""
    return _verdict_record(Source.of(result), result) | {"removed": result.removed}


def failure_record(
    case: str, status: str, reason: str, unobservable: Sequence[Any] = ()
) -> dict[str, Any]:
    """An estimate's keys where there is none, so that a script can read every snapshot alike."""
    nulls = (
        "simulated",
        *_CERTIFICATE_KEYS,
        "magnitudes",
        "chi_square",
        *_SOLVER_KEYS,
        "minima",
        *_LIST_KEYS,
        "error",
    )
    known = {"case": case, "status": status, "reason": reason}
    return (
        dict.fromkeys(nulls)
        | known
        | {"warnings": [], "warning_codes": [], "removed": [], "buses": []}
        | {"unobservable_buses": list(unobservable)}
    )


def judgement_summary(result: "Judgement") -> list[Line]:
    """All but the warnings."""
    source, best, centre = Source.of(result), result.best_certificate, verdict.BEST_STATE
    status = verdict.phrase(best, result.magnitudes, centre)
    apart = f"{result.va_distance_degree:.3g} degrees and {result.vm_distance:.2g} per unit"
    fields = [
        *_verdict_fields(source, result, centre, advice=""),
        ("better state", "yes" if result.better_exists else "none found, beyond the tolerance"),
        ("best found", f"objective {best.objective:.8g}, {status}"),
        ("distance", f"up to {apart} at a bus"),
    ]
    return _lines(source, result, centre, fields)


def judgement_record(result: "Judgement") -> dict[str, Any]:
    source, best = Source.of(result), result.best_certificate
    return _verdict_record(source, result) | {
        "better_exists": result.better_exists,
        "best": {
            "status": best.status.value,
            "objective": best.objective,
            "vm_range": best.vm_range,
            "angle_range_degree": best.angle_range_degree,
            "vm_distance_pu": result.vm_distance,
            "va_distance_degree": result.va_distance_degree,
        },
        "removed": [],
        "buses": state_rows(result.voltage, source.network, measurements=source.measurements),
    }


def _verdict_record(source: Source, result: "Estimate | Judgement") -> dict[str, Any]:
    return {
        **source.record(),
        "status": result.certificate.status.value,
        **{key: getattr(result.certificate, key) for key in _CERTIFICATE_KEYS},
        "magnitudes": result.magnitudes,
        "chi_square": asdict(result.chi_square),
        "unobservable_buses": list(result.unobservable_buses),
        **_warnings_record(result.warnings),
    }


def _warnings_record(warnings: Sequence[str]) -> dict[str, Any]:
    return {"warnings": [str(warning) for warning in warnings], "warning_codes": codes(warnings)}


def _lines(
    source: Source, result: "Estimate | Judgement", centre: str, fields: Fields
) -> list[Line]:
    said = verdict.verdict_lines(result.certificate, result.magnitudes, centre)
    return [Line(source.heading()), *said, *field_lines(fields)]


def _verdict_fields(
    source: Source, result: "Estimate | Judgement", centre: str, advice: str
) -> Fields:
    """The figures behind the verdict. The `advice` follows a failed chi-square test."""
    certificate, test = result.certificate, result.chi_square
    fields = [
        *verdict.bound_fields(certificate),
        ("covers", verdict.scope(certificate, result.magnitudes, centre)),
    ]
    if buses := result.unobservable_buses:
        fields.append(("left out", f"{name_buses(buses)}, which the meters do not determine"))
    if certificate.certified:
        fields.append(("optima", _optima(source, result)))
    if test.threshold is None:
        return [*fields, ("chi-square", "no test: no meter is redundant")]
    figures = f"{counted(test.degrees_of_freedom, 'degree')} of freedom, limit {test.threshold:.6g}"
    fit = f"{verdict.fit_words(test)} ({figures})"
    if not test.passed:
        fit += f": the meters disagree by more than their sigmas{advice}"
    return [*fields, ("chi-square", fit)]


def _optima(source: Source, result: "Estimate | Judgement") -> str:
    if not result.certificate.unique:
        return "there may be several"
    text, framed = "only one among the states covered", _framed(source)
    if not framed.any():
        text += ", up to a common phase"
    elif not framed.all():
        text += ", up to a common phase in each island with no angle meter"
    return f"{text} (not part of the proof)" if result.certificate.proved else text


def _optimal_voltages(result: "Estimate") -> list[ComplexArray]:
    most = result.minima[0].objective + result.certificate.tolerance
    return [each.voltage for each in result.minima if each.objective <= most]


def _other_optima(source: Source, result: "Estimate") -> list[str]:
    """Each one of a complete list at the bus where it is farthest from the estimate."""

    def phasors(voltage: ComplexArray) -> ComplexArray:
        """In the frame of a state table, and 0 at a bus that has no estimate."""
        state = state_columns(voltage, source.network, None, source.measurements)
        return np.nan_to_num(np.array(state["vm_pu"]) * np.exp(1j * np.radians(state["va_degree"])))

    estimate = phasors(result.voltage)
    optima = map(phasors, _optimal_voltages(result))
    _, *others = sorted(optima, key=lambda optimum: np.abs(optimum - estimate).max())
    texts = []
    for other in others[:_MOST_MINIMA_SHOWN]:
        k = np.abs(other - estimate).argmax()
        voltage = f"{abs(other[k]):.4f} per unit and {np.angle(other[k], deg=True):.2f} degrees"
        texts.append(f"a state that differs most at bus {source.network.bus_ids[k]}: {voltage}")
    if (hidden := len(others) - len(texts)) > 0:
        texts.append(f"and {hidden} more in .minima")
    return texts


def _exhaustive(result: "Estimate") -> str:
    if not result.minima_complete:
        return "the list of optima may be incomplete"
    count = len(_optimal_voltages(result))
    optima = "1 optimum" if count == 1 else f"{count} optima"
    span = result.minima_vm_range
    where = f"for {verdict.magnitude_range(span)}" if span else "at any magnitudes"
    if result.minima_angle_range_degree:
        where += ", within the range of angles"
    return f"{optima}, and no other {where}; two within 0.01 per unit may count as one"


def _advice(result: "Estimate") -> str:
    if result.likely_cause:
        return "; a warning names the likely cause"
    if has_code(result.warnings, "at limit"):
        return "; --vm-range (vm_range=) holds the estimate back, so try a wider one"
    if result.chi_square.degrees_of_freedom == 1:
        return "; they are too few to tell which is wrong"
    return "" if result.remove_bad_data else "; try --remove-bad-data (remove_bad_data=True)"


def _framed(source: Source) -> BoolArray:
    """Per island, whether its angles stand in the frame of its meters."""
    return kinds.metered_phase(source.network, source.measurements.kind, source.measurements.site)


def _error(source: Source, voltage: ComplexArray, truth: ComplexArray) -> dict[str, float]:
    """RMS errors against the truth, each island in its meters' frame, else at its best phase."""
    network = source.network
    live = (network.bus_node >= 0) & ~np.isnan(voltage)
    voltage, truth = voltage[live], truth[live]
    island = network.islands[network.bus_node[live]]
    free = ~_framed(source)[island]
    squares = np.sum(np.angle(voltage[~free] * truth[~free].conj(), deg=True) ** 2)
    if free.any():
        squares += free.sum() * grouped_rmse_degree(voltage[free], truth[free], island[free]) ** 2
    return {
        "va_rmse_degree": float(np.sqrt(squares / len(voltage))),
        "vm_rmse_pu": float(np.sqrt(np.mean((np.abs(voltage) - np.abs(truth)) ** 2))),
    }


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.6f}" if isinstance(value, float) else str(value)
