"""Running jobs on joblib's processes or on a Dask cluster, and surviving those that crash."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from numbers import Integral
from typing import TypeVar

from certsync.errors import InputError, SolverError

Job = TypeVar("Job")
Result = TypeVar("Result")

KILLED = "killed its worker, by a crash or for lack of memory"


def count_workers(workers: int) -> int:
    """How many processes a caller's `workers` asks for: -1 is one per core that we may use."""
    if not isinstance(workers, Integral) or workers == 0 or workers < -1:
        raise InputError(f"workers must be positive, or -1 for one per core; got {workers!r}")
    if workers > 0:
        return int(workers)
    from joblib import cpu_count

    return cpu_count()


def run_jobs(
    run: Callable[[Job], Result], jobs: Iterable[Job], workers: int, scheduler: str | None
) -> Generator[tuple[Job, Result | None]]:
    """Each job with its result, as they finish. The result is None if the job killed its worker.

    Jobs are drawn as the workers need them. One worker, without a `scheduler`, is this process.
    """
    if scheduler is None:
        return _on_joblib(run, iter(jobs), workers)
    return _on_dask(run, iter(jobs), scheduler)


def _on_joblib(
    run: Callable[[Job], Result], jobs: Iterator[Job], workers: int
) -> Generator[tuple[Job, Result | None]]:
    """If a worker dies, the jobs then under way run again alone, to find the one to blame."""
    from joblib import Parallel, delayed

    waiting, under_way = enumerate(jobs), {}

    def dispatch() -> Iterator[object]:
        for number, job in waiting:
            under_way[number] = job
            yield delayed(_numbered)(run, number, job)

    while True:
        try:
            pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
            for number, result in pool(dispatch()):
                yield under_way.pop(number), result
            return
        except BrokenProcessPool as error:
            if type(error).__name__ != "TerminatedWorkerError":
                raise SolverError(f"the workers cannot load their job: {error}") from error
        for number in list(under_way):
            job = under_way.pop(number)
            try:
                (result,) = Parallel(2)([delayed(run)(job)])
            except BrokenProcessPool:
                result = None
            yield job, result


def _numbered(run: Callable[[Job], Result], number: int, job: Job) -> tuple[int, Result]:
    return number, run(job)


def _on_dask(
    run: Callable[[Job], Result], jobs: Iterator[Job], scheduler: str
) -> Generator[tuple[Job, Result | None]]:
    """The scheduler gives a lost worker's jobs to the others."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise SolverError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(f"no Dask scheduler answers at {scheduler}: {error}") from None

    with client:
        under_way, finished = {}, as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for job in islice(jobs, count):
                future = client.submit(run, job, pure=False)
                under_way[future.key] = job
                finished.add(future)

        submit(max(256, 4 * sum(client.nthreads().values())))
        for future in finished:
            try:
                result = future.result()
            except KilledWorker:
                result = None
            except (CancelledError, Exception) as error:
                raise SolverError(f"the Dask cluster failed: {error!r}") from error
            yield under_way.pop(future.key), result
            future.release()
            submit(1)
