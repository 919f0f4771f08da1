"""Timing one tool on one task, in a process of its own that can be stopped."""

import multiprocessing
import resource
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from statistics import median

import numpy as np

import certsync as cs
from certsync.estimation.observability.places import Places
from certsync.estimation.observability.sensitivity import plainly_observable
from certsync.estimation.problem.wls import pose
from certsync.study import solved_case
from experiments.benchmarks import peers as benchmark_peers

OURS, PGM, PANDAPOWER = "certsync", "power-grid-model", "pandapower"
# The arguments of `simulate` for the layouts that have no name there
EVERY_BUS = {
    "bus": {"sigma_vm": 0.004},
    "bus, fine vm": {"sigma_vm": 1e-4},
    "bus, exact vm": {"sigma_vm": 0.0},
}
DRIFT = 0.01
PANDAPOWER_MEMORY = 8 * 2**30


@dataclass(frozen=True)
class Task:
    """Snapshots of one set of meters: new noise on one state, or a `series` with drifting loads.

    With `gaps`, each snapshot lacks about that share of the meters.
    """

    case: str
    layout: str
    count: int
    series: bool = False
    gaps: float = 0.0


@dataclass
class Timing:
    """CPU seconds per snapshot, of the first call and the warm ones. A failure has no objective."""

    first: float = np.nan
    seconds: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    certified: int = 0
    megabytes: float = np.nan
    error: str = ""

    @property
    def warm(self) -> float:
        return median(self.seconds) if self.seconds else np.nan


@lru_cache(maxsize=1)
def snapshots(task: Task) -> list[cs.Measurements]:
    network, truth = solved_case(task.case)
    first = cs.simulate(network, truth, **EVERY_BUS.get(task.layout, {"meters": task.layout}))
    rng, series, scale = np.random.default_rng(0), [first], np.ones(network.n_nodes)
    for seed in range(1, task.count):
        if task.series:  # each load moves by itself, and generation follows their sum
            load = network.injection.real < 0
            scale[load] = np.clip(scale * (1 + DRIFT * rng.standard_normal(len(load))), 0.8, 1.2)[
                load
            ]
            scale[~load] = np.average(scale[load], weights=network.injection.real[load])
            truth = cs.power_flow(replace(network, injection=scale * network.injection))
        series.append(cs.simulate(network, truth, first, seed=seed))
    return [_with_gaps(network, meters, task.gaps, rng) for meters in series]


def _with_gaps(
    network: cs.Network, meters: cs.Measurements, share: float, rng: np.random.Generator
) -> cs.Measurements:
    """Each voltmeter, and each site's P and Q, goes with this chance, unless it is needed."""
    if not share:
        return meters
    places = Places.of(pose(network, meters))
    device = np.unique(2 * meters.site + np.minimum(meters.kind, 1), return_inverse=True)[1]
    keep = np.ones(len(meters), dtype=bool)
    for lost in np.flatnonzero(rng.random(device.max() + 1) < share):
        if plainly_observable(places.select(fewer := keep & (device != lost))):
            keep = fewer
    return meters.select(keep)


@lru_cache(maxsize=1)
def _loader(tool: str, task: Task):
    """As in benchmark_peers: given snapshots, the call to time."""
    network = solved_case(task.case)[0]
    if tool == PANDAPOWER:
        resource.setrlimit(resource.RLIMIT_AS, (PANDAPOWER_MEMORY, PANDAPOWER_MEMORY))
        return benchmark_peers.pandapower(network, snapshots(task)[0])
    if tool == PGM:
        return benchmark_peers.power_grid_model(network, snapshots(task)[0])
    if task.series:
        return lambda batch: (
            lambda: [o.estimate for o in cs.estimate_series(network, batch, progress=False)]
        )
    return lambda batch: lambda: [cs.estimate(network, batch[0])]


def _peak_megabytes() -> float:
    """Linux's `ru_maxrss` would start from the peak of the parent process."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def _prepare(tool: str, task: Task) -> None:
    snapshots(task)
    _loader(tool, task)


def _one_pass(tool: str, task: Task, timing: Timing) -> Timing:
    """Every snapshot once. The first call of a process is kept apart."""
    network, series = solved_case(task.case)[0], snapshots(task)
    results = []
    for batch in [series] if task.series else [[meters] for meters in series]:
        solve, began = _loader(tool, task)(batch), time.process_time()
        try:
            results += list(solve())
        except Exception as failure:  # a peer's failure is one of the findings
            if tool == OURS:
                raise
            results += [None] * len(batch)
            timing.error = type(failure).__name__
            if isinstance(failure, MemoryError):
                return timing
        seconds = (time.process_time() - began) / len(batch)
        if np.isnan(timing.first):
            timing.first = seconds
        elif results[-1] is not None:
            timing.seconds.append(seconds)
        if tool == OURS:  # evidence is large, and a user would not keep that of every snapshot
            results[-1] = replace(results[-1], evidence=())
    if not timing.objectives:
        timing.megabytes = _peak_megabytes()
        if tool == OURS:
            timing.certified = sum(r.certificate.certified for r in results)
            results = [network.to_nodes(r.voltage) for r in results]
        for meters, v in zip(series, results, strict=True):
            problem = pose(network, meters)
            timing.objectives.append(np.nan if v is None else problem.objective(problem.predict(v)))
    return timing


def side_by_side(task: Task, tools: tuple[str, ...], passes: int, limit: float) -> list[Timing]:
    return in_turns([(tool, task) for tool in tools], passes, limit)


def in_turns(entries: list[tuple[str, Task]], passes: int, limit: float) -> list[Timing]:
    """The tools take turns, so that a slow spell of the machine falls on all alike.

    A peer is stopped if a pass takes it more than `limit` seconds, and dropped if all fail.
    """
    timings = {entry: Timing() for entry in entries}
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = {entry: stack.enter_context(spawn.Pool(1)) for entry in entries}
        for ready in [pool.apply_async(_prepare, entry) for entry, pool in pools.items()]:
            ready.get()
        for _ in range(passes):
            for entry, pool in list(pools.items()):
                running = pool.apply_async(_one_pass, (*entry, timings[entry]))
                try:
                    timings[entry] = running.get(None if entry[0] == OURS else limit)
                except multiprocessing.TimeoutError:
                    timings[entry] = Timing(error=f"over {limit:g} s")
                if np.isnan(timings[entry].objectives).all():
                    pools.pop(entry).terminate()
    return list(timings.values())


def workers_speedup(task: Task, passes: int) -> list[float]:
    """Median wall seconds of a series on one worker and on two, and of the first call on two."""
    network, series = solved_case(task.case)[0], snapshots(task)
    seconds = np.empty((passes + 1, 2))
    for k, workers in np.ndindex(seconds.shape):
        began = time.perf_counter()
        cs.estimate_series(network, series, workers=workers + 1, progress=False)
        seconds[k, workers] = time.perf_counter() - began
    return [*np.median(seconds[1:], axis=0), seconds[0, 1]]
