"""All that the second 0.1.0 and 0.3.0 offered is still there; `interface.py` recorded it."""

import json
from typing import get_args

import numpy as np
import pytest

import certsync as cs
from certsync import study
from certsync.errors import Code
from tests.release import interface, labels, record
from tests.release.interface import SECOND, THIRD
from tests.release.test_stored import assert_same_meters, stored_sweep_table

BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


each_release = pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda folder: folder.name)


def stored(part, release):
    return json.loads((release / f"{part}.json").read_text())


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    return interface.objects(tmp_path_factory.mktemp("objects"))


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    return interface.answers(tmp_path_factory.mktemp("answers"))


@each_release
def test_the_public_names_remain(release):
    assert set(stored("names", release)["public"]) <= set(interface.public())


@each_release
def test_every_call_binds_as_it_did_and_has_the_same_defaults(release):
    now = interface.signatures()
    for name, released in stored("signatures", release).items():
        arguments = {argument: (kind, default) for argument, kind, default in now[name]}
        ordered = [argument for argument, kind, _ in released if kind in BY_POSITION]
        assert [a for a, kind, _ in now[name] if kind in BY_POSITION][: len(ordered)] == ordered
        for argument, _, default in released:
            if argument == "tests" and release == SECOND:  # by default all, and there is one more
                default = default.replace(")", ", 'boxes')")
            assert default in (None, arguments.pop(argument)[1]), (name, argument)
        required = [a for a, (kind, d) in arguments.items() if d is None and "VAR" not in kind]
        assert not required, name


@each_release
def test_the_options_remain(release):
    now = interface.options()
    for command, flags in stored("options", release).items():
        assert set(flags) <= set(now[command]), command


@each_release
def test_the_documented_attributes_remain(release, objects):
    for kind, names in stored("attributes", release).items():
        assert [name for name in names if not hasattr(objects[kind], name)] == [], kind


@each_release
def test_the_exit_statuses_and_json_keys_remain(release, answers):
    for line, (status, keys) in stored("answers", release).items():
        assert (answers[line][0], set(keys) - set(answers[line][1])) == (status, set()), line


def test_a_seed_gives_the_same_readings_in_each_layout():
    readings = interface.readings()[1]
    for layout, numbers in stored("readings", SECOND).items():
        assert_same_meters(readings[layout], numbers, 1e-9, layout)


@pytest.mark.parametrize("suffix", record.SUFFIXES)
def test_a_table_with_angles_and_currents_opens_whole(suffix):
    meters = cs.read_measurements(SECOND / f"pmu_meters.{suffix}", cs.load_network("case9"))
    assert_same_meters(meters, stored("readings", SECOND)["pmu"], 1e-14)


def test_a_sweep_file_of_format_2_opens_whole():
    table = study.load_sweep(SECOND / "sweep.jsonl")
    assert table.attrs["version"] == 2
    assert table.to_csv(index=False, lineterminator="\n") == stored_sweep_table()


def test_the_warning_codes_remain():
    assert set(stored("names", THIRD)["warning codes"]) <= set(get_args(Code))


def test_the_frames_keep_their_indices_and_columns(objects):
    now = interface.frames(objects)
    for name, (index, columns) in stored("frames", THIRD).items():
        assert (now[name][0], set(columns) - set(now[name][1])) == (index, set()), name


def test_a_seed_gives_the_same_graph_and_the_same_subset_of_meters():
    now = interface.draws()
    for name, numbers in stored("draws", THIRD).items():
        np.testing.assert_allclose(now[name], numbers, rtol=1e-12, atol=1e-14, err_msg=name)


def test_a_wide_table_opens_whole_with_its_statuses_and_taps():
    now, released = interface.series(THIRD), stored("series", THIRD)
    assert list(now) == list(released)
    for time, columns in released.items():
        for name, numbers in columns.items():
            np.testing.assert_allclose(now[time][name], numbers, rtol=1e-13, err_msg=name)


@pytest.mark.filterwarnings("error::certsync.errors.CertsyncWarning")
@pytest.mark.parametrize("form", labels.FORMATS)
def test_a_table_in_a_formats_labels_opens_whole_with_its_devices(form, tmp_path):
    if form == "cgmes":
        pytest.importorskip("pypowsybl")
    meters = cs.read_measurements(THIRD / f"{form}_labels.csv", labels.network_of(form, tmp_path))
    assert_same_meters(meters, stored("labels", THIRD)[form], 1e-13)


def test_parquet_tables_open_whole():
    pytest.importorskip("pyarrow")
    network, truth = study.solved_case("case9")
    meters = cs.read_measurements(THIRD / "pmu_meters.parquet", network)
    assert_same_meters(meters, stored("readings", SECOND)["pmu"], 1e-9)
    np.testing.assert_allclose(cs.read_state(THIRD / "state.parquet", network), truth, 0, 1e-9)


def test_a_partial_state_opens_and_its_proof_of_format_2_is_accepted():
    problem, proof = interface.dark_problem(), THIRD / "partial_proof.json"
    assert json.loads(proof.read_text())["version"] == 2
    check = cs.check_proof(proof, problem)
    state = cs.read_state(THIRD / "partial_state.csv", problem[0], partial=True)
    assert check.accepted and np.isnan(state).tolist() == [False, False, True]
    np.testing.assert_allclose(state, check.point, 0, 1e-12)


def test_a_sweep_file_of_format_3_opens_whole_and_its_trials_draw_the_same():
    table = study.load_sweep(THIRD / "paired_sweep.jsonl")
    assert table.attrs["version"] == 3
    with pytest.warns(cs.CertsyncWarning):  # of the trials that fail
        again = study.sweep(record.trial, **interface.PAIRED_SWEEP)
    released = (THIRD / "paired_sweep_table.csv").read_text(encoding="utf-8")
    for one in (table, again):
        assert one.to_csv(index=False, lineterminator="\n") == released
