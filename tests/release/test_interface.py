"""All that the second release called 0.1.0 offered is still there; `interface.py` recorded it."""

import json

import pytest

import certsync as cs
from certsync import study
from tests.release import interface, record
from tests.release.interface import STORED
from tests.release.test_stored import assert_same_meters, stored_sweep_table

BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def stored(part):
    return json.loads((STORED / f"{part}.json").read_text())


def test_the_public_names_remain():
    assert set(stored("names")["public"]) <= set(interface.public())


def test_every_call_binds_as_it_did_and_has_the_same_defaults():
    now = interface.signatures()
    for name, released in stored("signatures").items():
        arguments = {argument: (kind, default) for argument, kind, default in now[name]}
        ordered = [argument for argument, kind, _ in released if kind in BY_POSITION]
        assert [a for a, kind, _ in now[name] if kind in BY_POSITION][: len(ordered)] == ordered
        for argument, _, default in released:
            if argument == "tests":  # by default all of them, and there is now one more
                default = default.replace(")", ", 'boxes')")
            assert default in (None, arguments.pop(argument)[1]), (name, argument)
        required = [a for a, (kind, d) in arguments.items() if d is None and "VAR" not in kind]
        assert not required, name


def test_the_options_remain():
    now = interface.options()
    for command, flags in stored("options").items():
        assert set(flags) <= set(now[command]), command


def test_the_documented_attributes_remain(tmp_path):
    now = interface.objects(tmp_path)
    for kind, names in stored("attributes").items():
        assert [name for name in names if not hasattr(now[kind], name)] == [], kind


def test_the_exit_statuses_and_json_keys_remain(tmp_path):
    now = interface.answers(tmp_path)
    for line, (status, keys) in stored("answers").items():
        assert (now[line][0], set(keys) - set(now[line][1])) == (status, set()), line


def test_a_seed_gives_the_same_readings_in_each_layout():
    readings = interface.readings()[1]
    for layout, numbers in stored("readings").items():
        assert_same_meters(readings[layout], numbers, 1e-9, layout)


@pytest.mark.parametrize("suffix", record.SUFFIXES)
def test_a_table_with_angles_and_currents_opens_whole(suffix):
    meters = cs.read_measurements(STORED / f"pmu_meters.{suffix}", cs.load_network("case9"))
    assert_same_meters(meters, stored("readings")["pmu"], 1e-14)


def test_a_sweep_file_of_format_2_opens_whole():
    table = study.load_sweep(STORED / "sweep.jsonl")
    assert table.attrs["version"] == 2
    assert table.to_csv(index=False, lineterminator="\n") == stored_sweep_table()
