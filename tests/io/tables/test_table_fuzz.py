"""Any bytes give a result or our own error."""

import io
import json
import random
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.io.meters.snapshots import read_snapshots
from certsync.io.tables.instants import ranks

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::certsync.errors.CertsyncWarning"),
]

DATA = Path(__file__).parents[2] / "data"
TOKENS = [
    *(bytes([byte]) for byte in b",;\t|\n\r\"'#.-+e0 \x00\xff\x81"),
    *b"nan inf 1e308 1e999 1e-320 1,000 1.000 kind value bus unit kV total va =A1 from".split(),
    *b"i ia A rad deg time date 08:00 24:00 +01:00 Z pm 01/02/03 0001-01-01 Mar : / T".split(),
    *(text.encode() for text in ("\ufeff", "\u00b2", "\u0663", "\u2028", "9" * 30, "9" * 5000)),
]
OBJECTS = [None, True, -1, 0, 10**400, 1e308, np.inf, 2j, "", "x", b"p", [1], {}, pd.NaT, pd.NA]
OBJECTS += [pd.Timestamp(0, tz="UTC"), pd.Timedelta(-1), -np.inf, 5e-324, "ia", "inf"]
SAMPLES = [
    (cs.read_measurements, "awkward.m", "awkward_mixed_meters.csv"),
    (cs.read_measurements, "field/square.m", "field/square_phasors.csv"),
    (cs.read_measurements, "field/square.m", "field/square_meters_off.csv"),
    (read_snapshots, "field/square.m", "field/square_two_times.csv"),
    (cs.read_state, "ring.m", "ring_spurious_state.csv"),
]
ROUNDS = 1  # raise it for a longer search


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(data) + 1)
        piece = rng.choice([*TOKENS, b"", data[rng.randrange(len(data) + 1) :][:30]])
        data[start : start + rng.choice([0, 0, 1, 3, 20])] = piece
    return bytes(data)


def with_other_cells(data, rng):
    """The table stays in shape, so that the change reaches the checks of kinds and times."""
    rows = [line.split(b",") for line in data.splitlines()]
    for _ in range(rng.choice([1, 2])):
        row, column = rng.choice(rows[1:]), rng.randrange(len(rows[0]))
        row[column] = rng.choice([rng.choice(TOKENS), rng.choice(rows[1:])[column], b""])
    return b"\n".join(map(b",".join, rows))


def outcome(reader, source, network):
    try:
        results = [reader(source, network)]
        if reader is read_snapshots:
            json.dumps([snapshot.time for snapshot in results[0]], allow_nan=False)
            results = [snapshot.error or snapshot.measurements for snapshot in results[0]]
    except cs.InputError as error:
        results = [error]
    for result in results:
        if isinstance(result, cs.InputError):
            assert result.source and "\n" not in str(result) and len(str(result)) < 700
        else:
            assert np.isfinite(getattr(result, "value", result)).all()
    return "refused" if any(isinstance(r, cs.InputError) for r in results) else "read"


@pytest.mark.parametrize(("reader", "case", "sample"), SAMPLES)
def test_text(tmp_path, reader, case, sample):
    network, data, rng = (
        cs.load_network(DATA / case),
        (DATA / sample).read_bytes(),
        random.Random(0),
    )
    path, counts = tmp_path / "table.csv", Counter()
    for _ in range(500 * ROUNDS):
        text = rng.choice([data, data.replace(b",", b";")])
        path.write_bytes(mutated(text, rng) if rng.random() < 0.6 else with_other_cells(data, rng))
        counts[outcome(reader, path, network)] += 1
    assert min(counts["read"], counts["refused"]) > 20


@pytest.mark.parametrize(("reader", "case", "sample"), SAMPLES)
def test_data_frames(reader, case, sample):
    network, clean, rng = cs.load_network(DATA / case), pd.read_csv(DATA / sample), random.Random(1)
    counts = Counter()
    for _ in range(150 * ROUNDS):
        cells = clean.to_numpy(dtype=object)
        cells[rng.randrange(len(cells)), rng.randrange(cells.shape[1])] = rng.choice(OBJECTS)
        frame = pd.DataFrame(cells, columns=clean.columns, dtype=object)
        counts[outcome(reader, frame, network)] += 1
    assert min(counts["read"], counts["refused"]) > 5


def test_any_times_are_numbered_without_gaps():
    rng = random.Random(3)
    pieces = "2026-03-01|9999-12-31|0001-01-01|01/02/24|31.12.2026|1 Mar|08:00|9999:59|:59.5|T| |Z"
    pieces = (pieces + "|+01:00|-99|pm|utc|1|0|,5|e999|nan|-|999999 days |\u0663|\u00b2|'").split(
        "|"
    )
    for _ in range(500 * ROUNDS):
        texts = ["".join(rng.choices(pieces, k=rng.randint(1, 4))) for _ in range(3)]
        found = ranks([*texts, texts[0]], rng.random() < 0.5)
        assert found[0] == found[-1] and set(found) == set(range(max(found) + 1)), texts


def test_workbooks(tmp_path):
    network, rng, buffer = cs.load_network(DATA / "three_bus.m"), random.Random(2), io.BytesIO()
    pd.read_csv(DATA / "three_bus.csv").to_excel(buffer, engine="openpyxl")
    path, counts = tmp_path / "table.xlsx", Counter()
    with zipfile.ZipFile(buffer) as clean:
        for _ in range(100):
            target = rng.choice([*clean.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
            with zipfile.ZipFile(path, "w") as archive:
                for name in clean.namelist():
                    part = clean.read(name)
                    archive.writestr(name, mutated(part, rng) if name == target else part)
            counts[outcome(cs.read_measurements, path, network)] += 1
    assert min(counts["read"], counts["refused"]) > 5
