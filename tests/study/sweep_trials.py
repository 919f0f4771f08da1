"""Trials in a module of their own, which worker processes can import."""

import os
import signal
import time
from pathlib import Path

import certsync as cs
from certsync.study import solved_case

GRID = {"case": ["case9", "case14"], "sigma": [0.01, 0.1, 1.0]}
REPEATS = 4


def estimate(rng, case, sigma):
    """Where the environment names a folder, counts its calls there and kills the tenth."""
    if folder := os.environ.get("SWEEP_CALLS"):
        call = 0
        while not _claim(Path(folder) / str(call := call + 1)):
            pass
        if call == 10:
            os.kill(os.getpid(), signal.SIGKILL)
    network, truth = solved_case(case)
    problem = cs.angle_problem(network, cs.simulate(network, truth, "bus", sigma, seed=rng))
    x = cs.refine(problem, cs.spectral_init(problem)).x
    return {"rmse": cs.angle_rmse(x, truth), "status": cs.certify(problem, x).status}


def crash(rng, k):
    if k == 2:
        os._exit(1)
    return {"square": k * k}


def crash_beside(rng, k):
    """Trial 1 kills its worker. The first time, trial 0 is still running there."""
    running = Path(os.environ["SWEEP_CALLS"]) / "running"
    if k == 0 and _claim(running):
        time.sleep(60)
    if k == 1:
        while not running.exists():
            time.sleep(0.01)
        os._exit(1)
    return {"square": k * k}


def _claim(path):
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True
