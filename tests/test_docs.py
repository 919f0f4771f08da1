"""The manual's examples run, and its links lead somewhere."""

import json
import re
import runpy
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

import certsync as cs
from certsync import study
from certsync.cli.commands import app
from tests.support import DATA

ROOT = Path(__file__).parent.parent
PAGES = {str(p.relative_to(ROOT)): p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in text(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", text(page), re.S)
    assert len(blocks) == text(page).count("```python")
    Path("example.py").write_text("\n".join(blocks), encoding="utf-8")
    runpy.run_path("example.py", run_name="__main__")


@pytest.mark.parametrize("page", PAGES)
def test_the_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text(page), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("module", [cs, study])
def test_every_public_name_loads_and_is_documented(module):
    for name in module.__all__:
        assert callable(getattr(module, name))
        assert re.search(rf"`{name}\b", text("docs/interface.md")), name


def test_every_option_is_documented():
    for command in get_command(app).commands.values():
        for flag in (flag for option in command.params for flag in option.opts if flag[0] == "-"):
            assert re.search(rf"`{flag}[` ]", text("docs/interface.md")), flag


def test_every_json_key_is_documented(run, tmp_path):
    ring = DATA / "ring.m", DATA / "ring.csv"
    for page, *words in (
        ("interface", "estimate", "case9"),
        ("interface", "estimate", DATA / "field/square.m", DATA / "field/square_two_times.csv"),
        ("interface", "certify", *ring, DATA / "ring_spurious_state.csv"),
        ("interface", "simulate", "case9", "--out", tmp_path / "meters.csv"),
        ("choosing", "compare", "case9", "--methods", "spectral", "--repeats", 1),
        ("diagnostics", "observability", *ring),
    ):
        known = text("docs/interface.md") + text(f"docs/{page}.md")
        keys = set()
        json.loads(run(*words, "--json")[1], object_hook=keys.update)
        assert {key for key in keys if f"`{key}`" not in known} == set(), words[0]
