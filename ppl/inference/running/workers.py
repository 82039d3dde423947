"""Where work runs: on this process's threads, or on the user's executor."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from ppl.errors import Error
from ppl.inference.running.call import Prepared
from ppl.inference.settings import Settings
from ppl.runtime.blas import one_thread

T = TypeVar("T")
POLL_SECONDS = 0.1
_preparing = threading.Lock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def interruptions() -> Iterator[list[float]]:
    """A list that Ctrl-C adds to, so that work can stop where it is consistent. A later Ctrl-C is raised as usual."""
    heard: list[float] = []

    def handle(*_: object) -> None:
        heard.append(time.monotonic())
        if heard[-1] - heard[0] > 0.2:  # one key press can arrive twice, through a parent process
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield heard
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield heard
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def take_turns(jobs: Iterable[T], advance: Callable[[T], bool], threads: int, go_on: Callable[[], bool]) -> None:
    """Advance each job in turn until `advance` returns False for it, or `go_on` does. This thread works too."""
    queue = deque(jobs)
    failures: list[BaseException] = []

    def work() -> None:
        try:
            while queue and not failures and go_on():
                try:
                    job = queue.popleft()
                except IndexError:
                    return
                if advance(job):
                    queue.append(job)
        except BaseException as error:
            failures.append(error)

    helpers = [threading.Thread(target=work, name="ppl") for _ in range(min(threads, len(queue)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    except BaseException as error:
        failures.append(error)
        raise
    if failures:
        raise failures[0]


def as_executor(executor: Any) -> Any:
    """The interface of `concurrent.futures`, which a Dask client gives on request."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise Error(
            f"executor must be a concurrent.futures executor or a Dask client, but it is {executor!r}",
            hint="For a number of threads, use workers=.",
        )
    return executor


def packed(value: Any) -> bytes:
    """For an executor's workers. Functions go by value, so a model from a notebook or a script arrives whole."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        raise Error(f"this model or its options cannot be sent to the executor: {error}") from None


@functools.lru_cache(maxsize=2)
def _prepared(call: bytes) -> tuple[Any, ...]:
    work: tuple[Any, ...] = pickle.loads(call).prepare()
    return work


def prepared(call: bytes) -> tuple[Any, ...]:
    """On a worker: the work of a packed `Call`, compiled for this CPU, once for all of its jobs."""
    with _preparing:
        return _prepared(call)


class Jobs:
    """Jobs under way on an executor, each under a key. Those that are left at the end are cancelled."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self.pending: dict[Any, Any] = {}

    def __enter__(self) -> Jobs:
        return self

    def __exit__(self, *_: object) -> None:
        for future in self.pending:
            future.cancel()

    def submit(self, key: Any, function: Callable[..., Any], *arguments: Any) -> None:
        try:
            self.pending[self.executor.submit(function, *arguments)] = key
        except RuntimeError as error:
            raise Error(f"the executor takes no more work: {error}") from error

    def finished(self) -> Iterator[tuple[Any, Any]]:
        """The keys and results of the jobs that end within a moment."""
        from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait

        for future in wait(self.pending, POLL_SECONDS, FIRST_COMPLETED).done:
            key = self.pending.pop(future)
            try:
                result = future.result()
            except (BrokenExecutor, CancelledError) as error:
                hint = "A Dask client replaces lost workers; with checkpoint=, the same call goes on from here."
                raise Error(f"the executor lost a job: {error!r}", hint=hint) from error
            yield key, result


def gathered(
    executor: Any, function: Callable[..., T], jobs: list[tuple[Any, ...]], show: Callable[[int], None] | None = None
) -> list[T]:
    """`function(*job)` for each job, in order. `show` hears how many have ended."""
    results: dict[int, T] = {}
    with Jobs(executor) as running:
        for number, job in enumerate(jobs):
            running.submit(number, function, *job)
        while running.pending:
            results.update(running.finished())
            if show:
                show(len(results))
    return [results[number] for number in range(len(jobs))]


@one_thread()
def _one_job(call: bytes, number: int) -> Any:
    return prepared(call)[0](number)


def spread(settings: Settings, count: int, work: Callable[[int], T]) -> list[T]:
    """`work(0)`, `work(1)`... on threads, or on the executor, whose workers replay the method up to this call."""
    call = settings.call
    if call and call.preparing:
        raise Prepared(work)
    if call and call.executor is not None:
        call.spread_out, payload = True, packed(call)
        return gathered(call.executor, _one_job, [(payload, number) for number in range(count)])
    results: dict[int, T] = {}

    def advance(number: int) -> bool:
        results[number] = work(number)
        return False

    take_turns(range(count), advance, settings.workers or cores(), lambda: True)
    return [results[number] for number in range(count)]
