"""The cache of compiled kernels, on a small kernel of its own."""

import errno
import importlib.util
import logging
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numba
import pytest

import certsync
from certsync.linalg import _jit

SOURCE = """
from certsync.linalg._jit import kernel

@kernel
def scale(x):
    return x * 1234567
"""
FACTOR = (1234567).to_bytes(4, "little")
DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "one bit": lambda data: bytes(b ^ (k == len(data) // 2) for k, b in enumerate(data)),
}


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Define the kernel anew, as a new process would, with its cache under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "sample.py").write_text(SOURCE)

    def fresh():
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "sample", module)
        spec.loader.exec_module(module)
        return module.scale

    return fresh


def compiles(scale):
    """Whether a call, which must give the right answer, had to compile."""
    assert scale(2) == 2469134
    return bool(scale.stats.cache_misses)


@pytest.mark.parametrize("adapt", [_jit._harden_cache, _jit._load_without_compiler])
def test_numba_still_has_the_private_names_that_we_use(fresh, adapt):
    try:
        adapt(numba.njit(fresh().py_func, cache=True))
    except (AttributeError, ImportError) as error:
        pytest.fail(f"numba {numba.__version__} has changed: update {adapt.__name__}: {error}")


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again_and_mended(fresh, tmp_path, suffix, damage):
    assert compiles(fresh())
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert compiles(fresh())
    assert not compiles(fresh())


def test_garbled_machine_code_is_not_run(fresh, tmp_path):
    assert compiles(fresh())
    [path] = tmp_path.rglob("*.nbc")
    if FACTOR not in path.read_bytes():
        pytest.skip("this processor does not store the constant in one piece")
    path.write_bytes(path.read_bytes().replace(FACTOR, (7654321).to_bytes(4, "little")))
    assert compiles(fresh())


def test_code_for_other_types_is_not_run(fresh, tmp_path):
    scale = fresh()
    assert (scale(2), scale(0.5)) == (2469134, 617283.5)
    integers, floats = sorted(tmp_path.rglob("*.nbc"))
    floats.write_bytes(integers.read_bytes())
    assert fresh()(0.5) == 617283.5


def test_code_of_an_older_source_is_not_run(fresh, tmp_path):
    """As when a run is killed between writing the index and the code."""
    (tmp_path / "sample.py").write_text(SOURCE.replace("1234567", "3"))
    assert fresh()(2) == 6
    [path] = tmp_path.rglob("*.nbc")
    old = path.read_bytes()
    (tmp_path / "sample.py").write_text(SOURCE)
    assert compiles(fresh())
    path.write_bytes(old)
    assert compiles(fresh())


CALLER = """
import helpers
from helpers import SHIFT, inner
from certsync.linalg._jit import kernel

@kernel
def scale(x):
    return inner(x) + SHIFT + helpers.TABLE[0]
"""
HELPERS = """
import numpy as np
from certsync.linalg._jit import kernel

SHIFT, TABLE, DEEP, UNUSED = 10, np.array([200]), 3000, 7

@kernel
def inner(x):
    return _innermost(x) * 1

@kernel
def _innermost(x):
    return x + DEEP  # a comment
"""


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("= 10,", "= 20,", 3221),
        ("[200]", "[300]", 3311),
        ("3000", "4000", 4211),
        ("* 1", "* 2", 6212),
        ("x + DEEP", "DEEP - x", 3209),
        (", 7", ", 8", 3211),
        ("a comment", "another", 3211),
    ],
)
def test_the_cache_ends_with_a_change_to_what_a_kernel_compiles_in_and_no_sooner(
    fresh, tmp_path, monkeypatch, old, new, result
):
    def with_helpers(source):
        (path := tmp_path / "helpers.py").write_text(source)
        monkeypatch.setitem(sys.modules, "helpers", module := types.ModuleType("helpers"))
        exec(compile(source, path, "exec"), vars(module))
        return fresh()

    (tmp_path / "sample.py").write_text(CALLER)
    assert with_helpers(HELPERS)(1) == 3211
    scale = with_helpers(HELPERS.replace(old, new))
    assert scale(1) == result
    assert bool(scale.stats.cache_misses) == (result != 3211)


def test_the_stamps_of_our_kernels_are_the_same_in_another_process_and_place(tmp_path):
    shutil.copytree(
        Path(certsync.__file__).parent,
        tmp_path / "certsync",
        ignore=shutil.ignore_patterns("__pycache__"),
        copy_function=shutil.copy,
    )
    script = """
from certsync import estimate, solve_staircase
from certsync.linalg import _jit
print(_jit.__file__, *(_jit.stamp(kernel).hex() for kernel in _jit._notice.kernels))
"""
    options = {"cwd": tmp_path, "text": True, "check": True, "capture_output": True}
    printed = subprocess.run([sys.executable, "-c", script], **options).stdout
    place, _, theirs = printed.partition("_jit.py ")
    assert place.startswith(str(tmp_path.resolve())) and theirs.split()
    assert certsync.estimate and certsync.solve_staircase  # loads their kernels here too
    ours = (k for k in _jit._notice.kernels if k.__module__.startswith("certsync"))
    assert set(theirs.split()) <= {_jit.stamp(kernel).hex() for kernel in ours}


def test_no_cache_is_used_where_it_cannot_be_checked(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(_jit, "_harden_cache", lambda compiled: compiled.renamed_by_numba)
    assert compiles(fresh())
    assert not list(tmp_path.rglob("*.nb*"))


def test_a_full_disk_costs_only_the_cache(fresh, tmp_path, monkeypatch):
    def replace(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", replace)
    assert compiles(fresh())
    assert not list(tmp_path.rglob("*.nb*"))


def test_only_the_first_compilation_of_a_kernel_is_logged(fresh, caplog, monkeypatch, capsys):
    assert compiles(fresh())
    monkeypatch.setattr(_jit._notice, "given", False)
    caplog.clear()
    caplog.set_level(logging.INFO, "certsync")
    scale = fresh()
    assert not compiles(scale) and numba.njit(lambda: 1)() == 1
    assert not caplog.records
    scale(0.5), scale(1j)
    [record] = caplog.records
    assert record.levelno == logging.INFO and "Compiling" in record.message
    assert capsys.readouterr() == ("", "")


def test_the_command_says_when_it_compiles_and_a_later_process_does_not(tmp_path):
    (tmp_path / "sample.py").write_text(SOURCE)
    script = f"""
import sys
sys.path.append({str(tmp_path)!r})
import certsync.cli, sample
certsync.cli.main = lambda: print(sample.scale(2), "numba.np.linalg" in sys.modules)
certsync.cli.run()
"""
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True, "check": True}
    first, second = (
        subprocess.run([sys.executable, "-c", script], capture_output=True, **options)
        for _ in range(2)
    )
    assert first.stdout == "2469134 True\n" and first.stderr.count("Compiling") == 1
    assert second.stdout.startswith("2469134") and not second.stderr
    if numba.version_info[:2] in _jit._QUICK_LOADING:
        assert second.stdout.endswith("False\n"), "loading imported numba's whole compiler"
