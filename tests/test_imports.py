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
    assert "numba" in loaded
    assert not loaded & {"cvxpy", "pymanopt", "matplotlib", "pandas", "pandapower", "joblib"}
