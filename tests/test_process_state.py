"""The library leaves the user's process as it found it, from one thread or from several."""

import decimal
import gc
import logging
import os
import random
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
from threadpoolctl import threadpool_info

import certsync as cs
from certsync.io.cases.pandapower.json_file import calling_pandapower
from certsync.study import sweep
from certsync.study.sweeps import trials
from certsync.workers import count_workers
from tests.support import DATA

NETWORK = cs.load_network(DATA / "three_bus.m")


def state():
    loggers = map(logging.getLogger, (None, "certsync", "pandapower"))
    return {
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": [(x.level, list(x.handlers), list(x.filters)) for x in loggers],
        "numpy": (np.geterr(), np.get_printoptions()),
        "random": (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]),  # noqa: NPY002
        "blas": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "process": (dict(os.environ), os.getcwd(), sys.stdout, sys.stderr, list(sys.path)),
        "python": (gc.get_threshold(), sys.getrecursionlimit(), decimal.getcontext().prec),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    }


def overlapping(work):
    """Run `work(pause)` in two threads, which leave their pause in the order in which they came."""
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def pause(arrived, may_leave):
        arrived.set()
        assert may_leave.wait(60)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(work, lambda: pause(first_inside, second_inside))
        first.add_done_callback(lambda _: first_done.set())
        assert first_inside.wait(60)
        with pytest.raises(UserWarning, match="still heard"):
            warnings.warn("the user's own thread is still heard", stacklevel=1)
        second = pool.submit(work, lambda: pause(second_inside, first_done))
        return first.result(), second.result()


@pytest.mark.filterwarnings("error")
def test_workbooks_in_threads(tmp_path, monkeypatch):
    meters = cs.read_measurements(DATA / "three_bus.csv", NETWORK)
    cs.write_measurements(path := tmp_path / "meters.xlsx", meters, NETWORK)
    load, local = openpyxl.load_workbook, threading.local()

    def noisy_load(*given, **named):
        local.pause()
        warnings.warn("Workbook contains no default style", stacklevel=1)
        return load(*given, **named)

    def work(pause):
        local.pause = pause
        return len(cs.read_measurements(path, NETWORK))

    monkeypatch.setattr(openpyxl, "load_workbook", noisy_load)
    before = state()
    assert overlapping(work) == (len(meters), len(meters))
    assert state() == before


@pytest.mark.filterwarnings("error")
def test_pandapower_in_threads(caplog):
    logger = logging.getLogger("pandapower.convert_format")

    def work(pause):
        with calling_pandapower("convert", None):
            pause()
            logger.warning("ours")
            warnings.warn("ours", stacklevel=1)

    before = state()
    overlapping(work)
    logger.warning("the user's")
    assert state() == before and caplog.messages == ["the user's"]


@pytest.mark.filterwarnings("error:the user's own")
def test_sweeps_in_threads(monkeypatch):
    blas = SimpleNamespace(threads=8)

    @contextmanager
    def limit(limits):  # as older versions of threadpoolctl do it, from any thread
        before, blas.threads = blas.threads, limits
        yield
        blas.threads = before

    def work(pause):
        def trial(rng):
            threads = blas.threads
            pause()
            return {"threads": threads}

        return sweep(trial, {}, workers=1, progress=False).threads.tolist()

    monkeypatch.setattr(trials, "_thread_pools", lambda: SimpleNamespace(limit=limit))
    assert overlapping(work) == ([1], [1]) and blas.threads == 8


def test_the_usual_calls(tmp_path):
    def calls(seed):
        meters = cs.read_measurements(DATA / "three_bus.csv", NETWORK)
        result = cs.estimate(NETWORK, meters, extra_starts=2)
        cs.write_state(tmp_path / "state.xlsx", result.voltage, NETWORK)
        cs.write_proof(tmp_path / "proof.json", (NETWORK, meters), result)
        assert cs.check_proof(tmp_path / "proof.json", (NETWORK, meters)).accepted
        cs.compare(
            cs.random_problem(8, 0.1, seed=seed)[0], ["spectral", "random+trust-region"], seed=seed
        )

    calls(0)  # imports may add warning filters of their own
    before = state()
    calls(1)
    assert state() == before


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs a limit on the cores")
def test_one_worker_per_core_counts_only_the_cores_that_we_may_use(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert count_workers(-1) == 1
    finally:
        os.sched_setaffinity(0, cores)
