"""The meters of field/square.csv as a list, and drifting readings of them in wide and long form."""

import numpy as np
import pandas as pd

import certsync as cs
from tests.support import DATA

SQUARE = DATA / "field/square.m"
NETWORK = cs.load_network(SQUARE)
_TABLE = pd.read_csv(DATA / "field/square.csv", dtype={"bus": "Int64", "branch": "Int64"})
LIST = _TABLE.drop(columns="value").assign(name=[f"M{k}" for k in range(len(_TABLE))])


def wide(count, gaps=0.0):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(count, len(LIST))) * LIST.sigma.to_numpy()
    values = np.round(_TABLE.value.to_numpy() + noise / 4, 4)
    values[rng.random(values.shape) < gaps] = np.nan
    times = pd.date_range("2026-03-13", periods=count, freq="15min").strftime("%Y-%m-%d %H:%M")
    return pd.DataFrame(values, columns=list(LIST.name), index=times.rename("time")).reset_index()


def long(readings, listed=LIST):
    rows = (
        listed.assign(value=row[listed.name].to_numpy(), time=row.time)
        for _, row in readings.iterrows()
    )
    return pd.concat(rows, ignore_index=True).drop(columns="name")


def assert_same(snapshots, expected, times=True):
    assert len(snapshots) == len(expected)
    for one, other in zip(snapshots, expected, strict=True):
        assert one.error is None and (one.time == other.time or not times)
        for name in "kind", "site", "value", "sigma":
            np.testing.assert_array_equal(
                getattr(one.measurements, name), getattr(other.measurements, name)
            )
