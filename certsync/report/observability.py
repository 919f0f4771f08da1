"""The summary and the record of an observability analysis."""

from collections.abc import Iterable
from dataclasses import asdict
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.places import describe_meter, name_buses
from certsync.io.meters.files import meter_rows
from certsync.report.source import Source
from certsync.report.text import Fields, Line, field_lines

if TYPE_CHECKING:
    from certsync.estimation.observability.report import Observability

_MOST_SHOWN = 12
_MARGINS = "the larger, the less noise moves the angles"


def observability_summary(source: Source, result: "Observability", hint: str = "") -> list[Line]:
    """The `hint` is another way to determine more than by adding meters."""
    network, meters = source.network, source.completed()
    if result.observable:
        verdict = Line("Observable: the meters determine every bus voltage.", "good")
    else:
        dark = name_buses(result.unobservable_buses)
        verdict = Line(f"Unobservable: {dark} cannot be estimated.", "doubtful")
    critical = ((meters.kind[i], meters.site[i]) for i in result.critical)
    rho, sigma = result.margins.observability, result.margins.spectral
    fields = [
        *_listed("island", map(name_buses, result.islands), len(result.islands)),
        *(_meters("critical", network, critical) or [("critical", "no meter")]),
        *_meters("add", network, result.missing),
        *([("or", hint)] if hint else []),
        ("margins", f"rho {rho:.5g}, sigma_(n-1)(C0) {sigma:.5g} ({_MARGINS})"),
    ]
    return [Line(source.heading()), verdict, *field_lines(fields)]


def observability_record(source: Source, result: "Observability") -> dict[str, Any]:
    return source.record() | {
        "observable": result.observable,
        "islands": result.islands,
        "unobservable_buses": result.unobservable_buses,
        "critical": meter_rows(source.completed(), source.network, result.critical),
        "missing": missing_rows(source.network, result),
        "margins": asdict(result.margins),
    }


def missing_rows(network: Network, result: "Observability") -> list[dict[str, Any]]:
    """Rows of a meter table, less the value and sigma that only a real meter has."""
    kind, site = np.array(result.missing, dtype=np.int64).reshape(-1, 2).T
    rows = meter_rows(Measurements(kind, site, np.ones(len(kind)), np.ones(len(kind))), network)
    return [{key: row[key] for key in row if key not in ("value", "sigma")} for row in rows]


def _meters(label: str, network: Network, meters: Iterable[tuple[int, int]]) -> Fields:
    places = list(meters)
    return _listed(label, (describe_meter(network, *place) for place in places), len(places))


def _listed(label: str, items: Iterable[str], count: int) -> Fields:
    fields = [(label, item) for item in islice(items, _MOST_SHOWN)]
    if count > _MOST_SHOWN:
        fields.append(
            ("", f"and {count - _MOST_SHOWN} more; --json or to_frame() lists all {count}")
        )
    return fields
