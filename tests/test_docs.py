"""The manual's examples run, and its links lead somewhere."""

import json
import re

import pytest
from typer.main import get_command

import certsync as cs
from certsync import study
from certsync.cli.commands import app
from tests.manual import PAGES, ROOT, copy_inputs, run_page, run_shell, shows, text
from tests.support import DATA


@pytest.mark.parametrize("page", [p for p in PAGES if re.search("```(python|sh)\n", text(p))])
def test_the_examples_run_and_display_what_is_shown(page, tmp_path, monkeypatch):
    copy_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    for shown, output in run_page(page):
        assert shows(shown, output), f"The page shows:\n{shown}\nThe example displays:\n{output}"


def test_shown_output_may_differ_only_in_numbers_and_marked_cuts():
    output = "case9: 9 buses\nGlobally optimal.\n  gap   3.1e-06 in 980 ms\n"
    assert shows("case9: 9 buses\nGlobally optimal.\n  gap 0 in 1.2 s\n", output)
    assert shows("...\nGlobally optimal.\n...\n", output)
    assert not shows("...\nNot certified.\n...\n", output)
    assert not shows("case14: 9 buses\n...\n", output)
    assert not shows("case9: 9 buses\nGlobally optimal.\n", output)


@pytest.mark.parametrize("command", ["certsync estimate no_such_case", "python -c 'exit(2)'"])
def test_a_command_must_exit_as_its_comment_says(command):
    run_shell(f"{command}  # exits with 2")
    with pytest.raises(AssertionError):
        run_shell(command)


def test_the_index_lists_every_page():
    index = PAGES["docs/README.md"]
    listed = {index.parent / path for path in re.findall(r"\]\(([^)#]+)", text("docs/README.md"))}
    assert set(PAGES.values()) - listed == {ROOT / "README.md", index}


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
    known = "".join(map(text, PAGES))
    for words in (
        ("estimate", "case9"),
        ("estimate", DATA / "field/square.m", DATA / "field/square_two_times.csv"),
        ("certify", *ring, DATA / "ring_spurious_state.csv"),
        ("simulate", "case9", "--out", tmp_path / "meters.csv"),
        ("compare", "case9", "--methods", "spectral", "--repeats", 1),
        ("observability", *ring),
    ):
        keys = set()
        json.loads(run(*words, "--json")[1], object_hook=keys.update)
        assert {key for key in keys if f"`{key}`" not in known} == set(), words[0]
