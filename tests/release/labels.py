"""Meter tables in each format's own labels, which users have stored beside their cases."""

import warnings

import numpy as np
import pandas as pd

import certsync as cs
from certsync.grid.case import case_of
from tests.io.cases import cgmes_texts, raw_texts
from tests.release.record import FIELDS
from tests.support import DATA

FORMATS = ("matpower", "raw", "cgmes", "power-grid-model")


def network_of(form, scratch):
    source = DATA / "field" / ("square.m" if form == "matpower" else "pgm_input.json")
    if form == "raw":
        (source := scratch / "grid.raw").write_text(raw_texts.everything(35))
    elif form == "cgmes":
        (source := scratch / "model").mkdir()
        for name, text in cgmes_texts.files("2.4").items():
            (source / name).write_text(text)
    with warnings.catch_warnings(action="ignore", category=cs.CertsyncWarning):
        return cs.load_network(source)


def table_of(network):
    """P and Q at each bus and branch end, P of each device, and a magnitude at each bus."""
    meters = cs.simulate(network, np.ones(network.n_buses), "all", sigma_vm=0.004, seed=3)
    case = case_of(network)
    devices = {
        "kind": "p",
        "bus": network.bus_ids[case.devices.bus],
        "device": case.labels.devices.labels,
        "value": 1.0 + np.arange(len(case.devices.bus)),
        "sigma": 100.0,
        "unit": "MW",
    }
    tables = meters.to_frame(network), pd.DataFrame(devices)[case.devices.in_service]
    return pd.concat([table.astype(object) for table in tables])


def numbers(path, network):
    meters = cs.read_measurements(path, network)
    return {field: getattr(meters, field).tolist() for field in FIELDS}


def record_tables(folder, scratch):
    """Write a table for each format, and return the meters that each one gives."""
    found = {}
    for form in FORMATS:
        network, path = network_of(form, scratch), folder / f"{form}_labels.csv"
        table_of(network).to_csv(path, index=False)
        found[form] = numbers(path, network)
    return found
