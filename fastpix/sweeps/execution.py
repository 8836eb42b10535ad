"""Computing the chunks of some work, on this machine's threads or through a Dask client."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from fastpix._base import checks, limits, parallel
from fastpix._base.progress import progress_bar
from fastpix.sweeps.job import Job
from fastpix.sweeps.source import Source
from fastpix.sweeps.work import Sink, Tasks, Work


def check_client(client: Any) -> None:
    """Refuse anything but None and a running, blocking Dask client."""
    if client is None:
        return
    if not isinstance(client, checks.optional("distributed", "sweep").Client):
        raise TypeError(f"client must be a dask.distributed.Client or None, got {type(client).__name__}")
    if client.asynchronous or client.status != "running":
        raise ValueError("the client is closed or asynchronous: make one with Client(cluster)")


def run(job: Job, source: Source, todo: Sequence[int], sink: Sink, client: Any, progress: bool) -> None:
    """Compute and write the chunks `todo` of a screened source."""
    done = job.total - sum(map(job.length, todo))
    execute(job, source.chunks(todo, job.rows), sink, client, progress, done)


def execute(work: Work, tasks: Tasks, sink: Sink, client: Any, progress: bool, done: int = 0) -> None:
    """Compute the tasks, and hand their results to the sink. The progress bar starts at `done` points."""
    with progress_bar(work.total, progress, done) as advance:
        if client is None:
            _Threads(work, tasks, sink, advance).run()
        else:
            from fastpix.sweeps import cluster

            cluster.run(work, tasks, sink, client, advance)


class _Threads:
    """Threads that each take a task, compute it and write its results, until none is left."""

    def __init__(self, work: Work, tasks: Tasks, sink: Sink, advance: Callable[[int], object]) -> None:
        # The split of the threads ignores what is done already, since PARDISO's rounding depends on it.
        fitting = limits.memory_limit() / (4 * work.memory)
        computing = max(1, int(min(work.threads, work.chunks, fitting)))
        spare = fitting >= computing + 1  # one more computes while another writes
        self._count = computing + spare
        self._work = work.on_threads(work.threads // computing)
        self._tasks = tasks
        self._sink = sink
        self._advance = advance
        self._reading = threading.Lock()
        self._cores = threading.Semaphore(computing)
        self._failed = threading.Event()

    def run(self) -> None:
        parallel.run(self._take_one, self._work.chunks, self._count)

    def _take_one(self, _: int) -> None:
        try:
            with self._reading:
                task = next(self._tasks, None)
            if task is None:  # the others were finished before, or reading has failed in another thread
                return
            k, given = task
            with self._cores:
                if self._failed.is_set():
                    return
                results = self._work.compute(k, given)
            self._sink.write(self._work.place(k), results)
            self._advance(self._work.length(k))
        except BaseException:
            self._failed.set()
            raise
