"""The summary and the JSON of an observability analysis."""

from collections.abc import Iterable
from dataclasses import asdict
from itertools import islice
from typing import Any

import numpy as np

from certsync.cli.console import say, say_fields, say_json
from certsync.cli.estimates import Fields, say_source, source_json
from certsync.cli.inputs import Inputs
from certsync.estimation.observability.determined import zero_injection_hint
from certsync.estimation.observability.report import Observability
from certsync.estimation.problem.wls import pose
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.places import describe_meter, name_buses
from certsync.io.meters.files import meter_rows

_MOST_SHOWN = 12


def report_observability(
    inputs: Inputs, result: Observability, *, as_json: bool, zero_injections: bool = False
) -> None:
    network, meters = inputs.network, inputs.measurements
    if as_json:
        say_json(
            source_json(inputs)
            | {
                "observable": result.observable,
                "islands": result.islands,
                "unobservable_buses": result.unobservable_buses,
                "critical": meter_rows(meters, network, result.critical),
                "missing": _missing_rows(network, result),
                "margins": asdict(result.margins),
            }
        )
        return

    say_source(inputs)
    if result.observable:
        say("Observable: the meters determine every bus voltage.", "green")
    else:
        say(f"Unobservable: {name_buses(result.unobservable_buses)} cannot be estimated.", "yellow")
    critical = ((meters.kind[i], meters.site[i]) for i in result.critical)
    hint = (
        "" if result.observable or zero_injections else zero_injection_hint(pose(network, meters))
    )
    rho, sigma = result.margins.observability, result.margins.spectral
    say_fields(
        [
            *_listed("island", map(name_buses, result.islands), len(result.islands)),
            *(_meters("critical", network, critical) or [("critical", "no meter")]),
            *_meters("add", network, result.missing),
            *([("or", hint)] if hint else []),
            ("margins", f"rho {rho:.5g}, sigma_(n-1)(C0) {sigma:.5g}"),
        ]
    )


def _missing_rows(network: Network, result: Observability) -> list[dict[str, Any]]:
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
        fields.append(("", f"and {count - _MOST_SHOWN} more; --json lists all {count}"))
    return fields
