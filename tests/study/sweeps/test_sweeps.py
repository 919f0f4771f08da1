import json
from functools import partial
from hashlib import sha256

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import certsync as cs
from certsync import study
from certsync.study import load_sweep
from tests.support import DATA

sweep = partial(study.sweep, workers=1, progress=False)
GRID = {"size": [1, 2]}


def draw(rng, size, shift=0):
    return {"value": rng.random() + shift}


def test_a_seed_belongs_to_its_settings_and_not_to_its_place():
    small = sweep(draw, {"size": [2], "shift": [0]}, repeats=2)
    large = sweep(draw, {"shift": [0], "size": np.array([3, 2, 1])}, repeats=3)
    assert large.value[3:5].tolist() == small.value.tolist()
    assert large.value.nunique() == 9
    assert sweep(draw, {"size": [2], "shift": [0]}, seed=1).value[0] != small.value[0]


def test_paired_trials_draw_the_numbers_of_a_sweep_without_those_settings():
    table = sweep(draw, {"shift": [0, 10], "size": [1, 2]}, repeats=2, paired="shift")
    alone = sweep(draw, GRID, repeats=2).value
    assert table.value.tolist() == [*alone, *alone + 10] and alone.nunique() == 4


def test_a_paired_file_grows_in_pairs_and_keeps_earlier_releases_out(tmp_path):
    path, options = tmp_path / "a", {"repeats": 2, "paired": ["size"]}
    sweep(draw, GRID, path=path, **options)
    table = sweep(draw, {"size": [1, 2, 3]}, path=path, **options)
    assert table.value.tolist() == table.value[:2].tolist() * 3
    assert_frame_equal(saved := load_sweep(path), table)
    assert (saved.attrs["version"], saved.attrs["paired"]) == (3, ["size"])
    assert sweep(draw, GRID).attrs["version"] == 2
    with pytest.raises(cs.InputError, match="differs in its paired settings"):
        sweep(draw, GRID, path=path)


def test_a_failed_trial_leaves_the_other_rows_their_meaning(tmp_path):
    def trial(rng, size):
        return {"certified": size > 1, "steps": 6 // size, "key": 2**60 + size, "name": "a"}

    with pytest.warns(cs.CertsyncWarning, match="1 of 4 trials failed"):
        table = sweep(trial, {"size": [0, 1, 2, 3]}, path=tmp_path / "a")
    ok = table[table.failure.isna()]
    assert (~ok.certified).mean() == (~table.certified).mean() == pytest.approx(1 / 3)
    assert table[table.certified].steps.tolist() == [3, 2]
    assert ok.key.tolist() == [2**60 + 1, 2**60 + 2, 2**60 + 3]
    assert_frame_equal(load_sweep(tmp_path / "a"), table)


def test_values_survive_the_file_as_strict_json(tmp_path):
    def odd(rng, limit):
        yield {"number": np.nan, "text": "a\n\u2028é", "flag": np.True_}
        yield {"number": -limit, "text": cs.Status.CERTIFIED, "flag": False}

    table = sweep(odd, {"limit": [np.inf]}, path=(path := tmp_path / "new" / "a.jsonl"))
    assert list(table) == ["limit", "repeat", "number", "text", "flag", "failure"]
    np.testing.assert_array_equal(table.number, [np.nan, -np.inf])
    assert table.text.tolist() == ["a\n\u2028é", "certified"] and table.flag.dtype == bool
    assert_frame_equal(load_sweep(path), table)
    header, _ = (
        json.loads(line, parse_constant=pytest.fail) for line in path.read_text().splitlines()
    )
    assert header["packages"]["numpy"] == np.__version__


def test_a_failed_trial_is_recorded_and_tried_again(tmp_path):
    calls = []

    def flaky(rng, size):
        calls.append(size)
        return {"value": 1 / (len(calls) - 1)}

    with pytest.warns(cs.CertsyncWarning, match="1 of 2 trials failed"):
        table = sweep(flaky, GRID, path=tmp_path / "a")
    assert table.failure[0].startswith("ZeroDivisionError") and table.value[1] == 1
    assert sweep(flaky, GRID, path=tmp_path / "a").value.tolist() == [0.5, 1]
    assert calls == [1, 2, 1]


@pytest.mark.parametrize("result", [None, 3.0, {"size": 1}, {"failure": 0}, {"z": 1j}, {"v": [1]}])
def test_a_result_that_is_no_row_is_a_failure(result):
    with pytest.warns(cs.CertsyncWarning, match="2 of 2"):
        sweep(lambda rng, size: result, GRID)


def test_a_file_cut_anywhere_resumes(tmp_path):
    table = sweep(draw, GRID, repeats=2, path=(path := tmp_path / "a"))
    content = path.read_bytes()
    for size in [*range(0, len(content), 41), content.index(b"\n"), len(content) - 1]:
        path.write_bytes(content[:size])
        assert_frame_equal(sweep(draw, GRID, repeats=2, path=path), table)
        assert path.read_bytes() == content


def counted():
    calls = []

    def trial(rng, size):
        calls.append(size)
        return draw(rng, size)

    return trial, calls


@pytest.mark.parametrize("version", [1, 2])
def test_a_sweep_grows_by_its_new_trials_alone(tmp_path, version):
    (trial, calls), path = counted(), tmp_path / "a"
    sweep(trial, GRID, repeats=5, path=path)
    path.write_text(path.read_text().replace('"version": 2', f'"version": {version}'))
    for sizes, repeats, new in [
        ([1, 2], 5, []),
        ([1, 2], 8, [1, 1, 1, 2, 2, 2]),
        ([3, 2, 1], 8, [3] * 8),
    ]:
        fresh, before = sweep(draw, {"size": sizes}, repeats=repeats), path.read_bytes()
        calls.clear()
        assert_frame_equal(sweep(trial, {"size": sizes}, repeats=repeats, path=path), fresh)
        assert_frame_equal(load_sweep(path), fresh)
        assert calls == new and path.read_bytes().startswith(before)


def test_asking_for_less_loses_nothing(tmp_path):
    (trial, calls), path = counted(), tmp_path / "a"
    sweep(trial, GRID, repeats=2, path=path)
    other = {"size": [2, 3]}
    assert_frame_equal(sweep(trial, other, path=path), sweep(draw, other))
    assert load_sweep(path)["size"].tolist() == [2, 2, 3, 1, 1]
    content = path.read_bytes()
    assert_frame_equal(sweep(trial, GRID, repeats=2, path=path), sweep(draw, GRID, repeats=2))
    assert calls == [1, 1, 2, 2, 3] and path.read_bytes() == content


def test_a_file_cut_while_it_grows_resumes(tmp_path):
    sweep(draw, GRID, path=(path := tmp_path / "a"))
    start, table = path.stat().st_size, sweep(draw, GRID, repeats=2, path=path)
    content = path.read_bytes()
    for size in range(start, len(content), 19):
        path.write_bytes(content[:size])
        assert_frame_equal(sweep(draw, GRID, repeats=2, path=path), table)
        assert path.read_bytes() == content


def shifted(by):
    def draw(rng, size):
        return {"value": rng.random() + by}

    return draw


def typed(body):
    exec(f"def draw(rng, size): return {body}", scope := {})
    return scope["draw"]


@pytest.mark.parametrize(
    ("first", "change", "what"),
    [
        (draw, {"grid": GRID | {"shift": [0]}}, "grid"),
        (draw, {"seed": 1}, "seed"),
        (draw, {"paired": "size"}, "paired settings"),
        (draw, {"trial": shifted(0)}, "trial"),
        (shifted(0), {"trial": shifted(1)}, "trial"),
        (partial(draw, shift=1), {"trial": partial(draw, shift=2)}, "trial"),
        (typed("{'a': 1}"), {"trial": typed("{'a': 2}")}, "trial"),
    ],
)
def test_other_settings_are_refused(tmp_path, first, change, what):
    same = {"trial": first, "grid": GRID, "path": tmp_path / "a"}
    assert_frame_equal(sweep(**same), sweep(**same))
    content = same["path"].read_bytes()
    with pytest.raises(cs.InputError, match=f"differs in its {what}"):
        sweep(**same | change)
    assert same["path"].read_bytes() == content


def test_other_package_versions_are_noted(tmp_path):
    sweep(draw, GRID, path=(path := tmp_path / "a"))
    path.write_text(path.read_text().replace(f'"numpy": "{np.__version__}"', '"numpy": "1.0"'))
    with pytest.warns(cs.CertsyncWarning, match="other versions of numpy$"):
        sweep(draw, GRID, path=path)
    assert load_sweep(path).attrs["packages"]["numpy"] == np.__version__


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("certsync-sweep", "notes", "not the file of a sweep"),
        ('"version": 2', '"version": 4', "format 4 needs a later certsync"),
        ('"rows"', '"ro', "line 2: this line is damaged"),
        ('{"size": 2}', '{"size": 7}', "line 3: .* another sweep"),
        ('{"settings": {"size": 2}', '{"grid": {"size": [2]}, "repeats": 1', "line 3: .* damaged"),
    ],
)
def test_a_foreign_or_damaged_file_is_left_alone(tmp_path, old, new, message):
    sweep(draw, GRID, path=(path := tmp_path / "a"))
    path.write_text(text := path.read_text().replace(old, new))
    for attempt in partial(sweep, draw, GRID), load_sweep:
        with pytest.raises(cs.InputError, match=message):
            attempt(path=path)
    assert path.read_text() == text


def test_two_sweeps_cannot_share_a_file(tmp_path):
    pytest.importorskip("fcntl")
    path = tmp_path / "a"
    with pytest.warns(cs.CertsyncWarning, match="another sweep is writing"):
        sweep(lambda rng: sweep(draw, GRID, path=path), {}, path=path)


def test_format_1_still_opens():
    table = load_sweep(DATA / "sweep_format_1.jsonl")
    assert table.sigma.tolist() == [0.1, 0.1, 0.1, np.inf]
    assert table.repeat.tolist() == [0, 0, 1, 0]
    np.testing.assert_array_equal(table.rmse, [0.25, np.nan, 0.5, np.nan])
    assert table.failure.dropna().to_dict() == {3: "ValueError: too much noise"}
    assert table.attrs["seed"] == 7 and table.attrs["packages"]["numpy"] == "2.4.6"


def test_seeds_of_format_1_never_change():
    """A file resumed by a later release must get the numbers that this one would have drawn."""
    digest = sha256(b'[{"size": 1}, 0]').hexdigest()[:32]
    rng = np.random.default_rng([7, int(digest, 16)])
    assert sweep(draw, {"size": [1]}, seed=7).value[0] == rng.random()


@pytest.mark.parametrize(
    "change",
    [
        *({"grid": {"size": bad}} for bad in ("ab", 3, [], [1, 1], [[1]], {1, 2})),
        *({"grid": bad} for bad in ([1], {"other": [1]}, {"repeat": [1]})),
        *({"repeats": bad} for bad in (0, 1.5)),
        *({"paired": bad} for bad in ("other", ["size", "repeat"], True, [["size"]])),
        {"seed": -1},
        {"workers": 0},
        {"trial": 3},
        {"path": DATA},
    ],
)
def test_bad_arguments(change):
    with pytest.raises(cs.InputError):
        sweep(**{"trial": draw, "grid": GRID} | change)


def test_progress_goes_to_standard_error(capsys):
    sweep(draw, GRID, progress=True)
    out, err = capsys.readouterr()
    assert not out and "2/2" in err
