"""Running jobs on joblib's processes or on a Dask cluster, and surviving those that crash."""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from numbers import Integral
from typing import Any, ClassVar, Self, TypeVar

from certsync.errors import InputError, SolverError

Job = TypeVar("Job")
Result = TypeVar("Result")

KILLED = "killed its worker, by a crash or for lack of memory"

_JOBS_PER_WORKER = 2  # under way at a time: none waits for its next, and all fit the pool's queue
_IDLE_SECONDS, _WATCH_SECONDS = 300, 0.2
_THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
)


def count_workers(workers: int) -> int:
    """How many processes a caller's `workers` asks for: -1 is one per core that we may use."""
    if not isinstance(workers, Integral) or workers == 0 or workers < -1:
        raise InputError(f"workers must be positive, or -1 for one per core; got {workers!r}")
    if workers > 0:
        return int(workers)
    from joblib import cpu_count

    return cpu_count()


def run_jobs(
    run: Callable[[Job], Result],
    jobs: Iterable[Job],
    workers: int,
    scheduler: str | None,
    *,
    in_order: bool = False,
) -> Generator[tuple[Job, Result | None]]:
    """Each job with its result, which is None if the job killed its worker.

    They come as they finish, or `in_order`. Jobs are drawn only as results are taken, so few of
    either are held at a time. One worker, without a `scheduler`, is this process.
    """
    if scheduler is not None:
        return _on_dask(run, iter(jobs), scheduler, in_order)
    from joblib import effective_n_jobs

    if effective_n_jobs(workers) == 1:  # as also in a process that may have no children
        return ((job, run(job)) for job in jobs)
    return _on_processes(run, iter(jobs), workers, in_order)


def _on_processes(
    run: Callable[[Job], Result], jobs: Iterator[Job], workers: int, in_order: bool
) -> Generator[tuple[Job, Result | None]]:
    """If a worker dies, the jobs then under way run again alone, to find the one to blame."""
    under_way: dict[Future[Result], Job] = {}
    with _Processes(workers) as pool:
        while True:
            for job in islice(jobs, _JOBS_PER_WORKER * workers - len(under_way)):
                under_way[pool.submit(run, job)] = job
            if not under_way:
                return
            ready = under_way if in_order else wait(under_way, return_when=FIRST_COMPLETED).done
            if not _was_killed(future := next(iter(ready))):
                yield under_way.pop(future), future.result()
                continue
            pool.restart()
            for future in list(under_way):
                job = under_way.pop(future)
                if _was_killed(future) and _was_killed(future := pool.submit(run, job)):
                    pool.restart()
                    yield job, None
                else:
                    yield job, future.result()


def _was_killed(future: Future[Any]) -> bool:
    """Wait for a job, and tell whether it was lost with a worker."""
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    error = future.exception()
    if isinstance(error, BrokenProcessPool) and not isinstance(error, TerminatedWorkerError):
        raise SolverError(f"the workers cannot load their job: {error}") from error
    return isinstance(error, TerminatedWorkerError)


class _Processes:
    """joblib's worker processes. Work that is given up kills them; else the next call has them.

    They are not those that `Parallel` shares, whose workers outlive a parent that is killed.
    """

    _idle: ClassVar[dict[tuple[int, int], Any]] = {}  # at most one pool, by its parent and size

    def __init__(self, workers: int) -> None:
        self._workers, self._key = workers, (os.getpid(), workers)
        self._pool = self._idle.pop(self._key, None) or self._start()
        self._last: Future[Any] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self._idle.clear()  # a pool ends when it is collected
            self._idle[self._key] = self._pool
        else:
            self._kill()

    def submit(self, run: Callable[[Job], Result], job: Job) -> Future[Result]:
        try:
            self._last = self._pool.submit(run, job)
            return self._last
        except BrokenProcessPool as error:
            lost: Future[Result] = Future()
            lost.set_exception(error)
            return lost

    def restart(self) -> None:
        self._kill()
        self._pool = self._start()

    def _kill(self) -> None:
        # The pool's own thread fails, with a traceback, over a job that it has not queued yet.
        deadline = time.monotonic() + 1
        last = self._last
        while last and not (last.running() or last.done()) and time.monotonic() < deadline:
            time.sleep(0.005)
        self._pool.shutdown(kill_workers=True)

    def _start(self) -> Any:
        from joblib import cpu_count
        from joblib.externals.loky import ProcessPoolExecutor

        share = str(max(cpu_count() // self._workers, 1))
        return ProcessPoolExecutor(
            self._workers,
            timeout=_IDLE_SECONDS,
            initializer=_end_with,
            initargs=(os.getpid(),),
            env={name: os.environ.get(name, share) for name in _THREAD_LIMITS},
        )


def _end_with(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and end once that is gone, however it went."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()


def _on_dask(
    run: Callable[[Job], Result], jobs: Iterator[Job], scheduler: str, in_order: bool
) -> Generator[tuple[Job, Result | None]]:
    """The scheduler gives a lost worker's jobs to the others, a few times.

    It then gives up on all that were on that worker, so each runs again alone before it is blamed.
    """
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise SolverError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(f"no Dask scheduler answers at {scheduler}: {error}") from None

    with client:
        under_way: dict[Any, Job] = {}
        finished = as_completed(loop=client.loop)
        # A cluster may grow with the work that waits; but results in order wait in memory.
        most = max(_JOBS_PER_WORKER * sum(client.nthreads().values()), 32 if in_order else 256)
        while True:
            for job in islice(jobs, most - len(under_way)):
                future = client.submit(run, job, pure=False)
                under_way[future] = job
                if not in_order:
                    finished.add(future)
            if not under_way:
                return
            future = next(iter(under_way) if in_order else finished)
            job = under_way.pop(future)
            try:
                if isinstance(future.exception(), KilledWorker):
                    for other in under_way:
                        other.exception()  # waits for it
                    future = client.submit(run, job, pure=False)
                result = future.result()
            except KilledWorker:
                result = None
            except (CancelledError, Exception) as error:
                raise SolverError(f"the Dask cluster failed: {error!r}") from error
            yield job, result
            future.release()
