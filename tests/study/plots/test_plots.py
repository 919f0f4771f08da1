import matplotlib as mpl
import pytest

import certsync as cs
from certsync.study import figure
from certsync.study.plots.style import literal


def test_a_figure_is_the_same_file_each_time_and_leaves_no_state(tmp_path):
    before, contents = mpl.rcParams["font.size"], []
    files = [tmp_path / f"a.{suffix}" for suffix in ("pdf", "png", "svg")]
    for _ in range(2):
        with figure(*files) as ax:
            ax.plot([1, 2])
            ax.set_title(literal("$\\no{such$ macro\0"))
        contents.append([file.read_bytes() for file in files])
    assert contents[0] == contents[1]
    assert [content[:4] for content in contents[0]] == [b"%PDF", b"\x89PNG", b"<?xm"]
    assert mpl.rcParams["font.size"] == before


def test_a_failure_keeps_the_old_file(tmp_path):
    (file := tmp_path / "a.png").write_text("old")
    with pytest.raises(ValueError, match="such"), figure(file) as ax:
        ax.set_title("$\\no{such$")
    with pytest.raises(cs.InputError, match="must end in"), figure(file, tmp_path / "a.doc"):
        pass
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
