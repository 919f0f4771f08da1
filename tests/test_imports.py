import subprocess
import sys

SCRIPT = """
import sys
from certsync.cli import main
try:
    main(["estimate", "case14", "--sigma-vm", "0.004"])
finally:
    print(*sys.modules, file=sys.stderr)
"""


def test_a_fresh_process_estimates_without_the_heavy_libraries():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0 and "certified" in done.stdout
    loaded = set(done.stderr.split())
    assert "numba" in loaded and "certsync.estimation.bounds.boxes" not in loaded
    assert not loaded & {"cvxpy", "pymanopt", "matplotlib", "pandas", "pandapower", "joblib"}


def test_the_words_for_results_import_neither_those_results_nor_a_console():
    script = """
import importlib, pkgutil, sys, certsync.report as report
for module in pkgutil.iter_modules(report.__path__, "certsync.report."):
    importlib.import_module(module.name)
print(*sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "certsync.report.estimates" in loaded
    above = {f"certsync.{name}" for name in ("estimation", "proof", "series", "study", "cli")}
    assert not loaded & {*above, "rich", "typer"}
