"""Read the manual's pages, and run their examples as a reader would.

The `python` and `sh` blocks of a page run in order, in one folder. A command must exit with 0,
unless its comment says "exits with N". An `output` block shows what the block before it displays.
"""

import ast
import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from certsync.cli import main
from tests.support import DATA

ROOT = Path(__file__).parent.parent
PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
# These install the project, run its tests or run its long experiments.
NOT_RUN = ("make ", "pip ", "pytest", "python -m experiments.")
CUT = re.compile(r"^ *\.\.\.$", re.M)
NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?(?: (?:µs|ms|s)\b)?")


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page):
    """The language and the content of each fenced block."""
    found = re.findall(r"^```(\w*)\n(.*?)^```$", text(page), re.S | re.M)
    assert 2 * len(found) == text(page).count("```"), f"{page} has a fence that cannot be read"
    return found


def copy_inputs(folder):
    """Put there the files that examples may take for granted."""
    shutil.copytree(DATA, folder, dirs_exist_ok=True)
    shutil.copy(ROOT / "certsync/checker.py", folder)


def run_cell(source, namespace):
    """Run Python as a notebook does, which shows the value of a final expression."""
    module = ast.parse(source)
    last = module.body.pop() if isinstance(module.body[-1], ast.Expr) else None
    exec(compile(module, "example.py", "exec"), namespace)
    if last is not None:
        value = eval(compile(ast.Expression(last.value), "example.py", "eval"), namespace)
        if value is not None:
            with pd.option_context("display.max_columns", None, "display.width", 120):
                print(repr(value))


def run_command(line):
    """Run a line of shell and return its exit status. Plain `certsync` stays in this process."""
    words = shlex.split(line, comments=True)
    if words[0] == "certsync" and not {"|", ">", ">>", "&&"} & set(words):
        with pytest.raises(SystemExit) as leaving:
            main(words[1:])
        return leaving.value.code
    python = shlex.quote(sys.executable)
    programs = f'python() {{ {python} "$@"; }}; certsync() {{ python -m certsync "$@"; }}; '
    done = subprocess.run(["sh", "-c", programs + line], stdout=subprocess.PIPE, encoding="utf-8")
    print(done.stdout, end="")
    return done.returncode


def run_shell(source):
    for line in source.replace("\\\n", " ").splitlines():
        if shlex.split(line, comments=True) and not line.startswith(NOT_RUN):
            stated = re.search(r"#.*exits with (\d+)", line)
            assert run_command(line) == (int(stated[1]) if stated else 0), line


def wording(output):
    """The words of an output, without the numbers, times and spacing that vary by machine."""
    return " ".join(NUMBER.sub("#", output).split())


def shows(shown, output):
    """Whether the manual shows this output, where a line of three dots stands for any text."""
    pattern = ".*".join(re.escape(wording(part)) for part in CUT.split(shown))
    return re.fullmatch(pattern, wording(output)) is not None


def run_page(page):
    """Run a page in the current folder. Yield each `output` block with the real output."""
    namespace = {"__name__": "__main__"}
    output = io.StringIO()
    for language, source in blocks(page):
        if language == "output":
            yield source, output.getvalue()
        elif language in ("python", "sh"):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                if language == "python":
                    run_cell(source, namespace)
                else:
                    run_shell(source)
