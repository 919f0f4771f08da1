"""Running tasks on joblib or on Dask. Records come back in any order."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from itertools import islice

from certsync.errors import SolverError
from certsync.study.sweeps.trials import Record, Task, failed

Runner = Callable[[Task], Record]
_KILLED = "the trial killed its worker, by a crash or for lack of memory"


def on_joblib(run: Runner, tasks: list[Task], workers: int) -> Generator[Record]:
    """One worker is this process. If another dies, the tasks then under way run again alone."""
    from joblib import Parallel, delayed

    waiting, under_way = iter(tasks), {}

    def dispatch() -> Iterator[object]:
        for task in waiting:
            under_way[task.key] = task
            yield delayed(run)(task)

    while True:
        try:
            pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
            for record in pool(dispatch()):
                del under_way[Task(record["settings"], record["repeat"]).key]
                yield record
            return
        except BrokenProcessPool as error:
            if type(error).__name__ != "TerminatedWorkerError":
                raise SolverError(f"the workers cannot load the trial: {error}") from error
        for key in list(under_way):
            task = under_way.pop(key)
            try:
                yield Parallel(2)([delayed(run)(task)])[0]
            except BrokenProcessPool:
                yield failed(task, _KILLED)


def on_dask(run: Runner, tasks: list[Task], scheduler: str) -> Generator[Record]:
    """The scheduler gives a lost worker's tasks to the others."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise SolverError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(f"no Dask scheduler answers at {scheduler}: {error}") from None

    with client:
        waiting, under_way = iter(tasks), {}
        finished = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(waiting, count):
                future = client.submit(run, task, pure=False)
                under_way[future.key] = task
                finished.add(future)

        submit(max(256, 4 * sum(client.nthreads().values())))
        for future in finished:
            task = under_way.pop(future.key)
            try:
                yield future.result()
            except KilledWorker:
                yield failed(task, _KILLED)
            except (CancelledError, Exception) as error:  # a trial's own errors never get here
                raise SolverError(f"the Dask cluster failed: {error!r}") from error
            future.release()
            submit(1)
