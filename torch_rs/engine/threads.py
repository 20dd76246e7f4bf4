"""Independent blocks of work on torch's number of threads, with the results in their order."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

from torch_rs.engine.device import under_torch_func
from torch_rs.engine.limits import stoppable

Block = TypeVar("Block")
Outcome = TypeVar("Outcome")
_AHEAD = 2  # blocks for each thread that may wait, or be done and wait, at one time


def num_workers() -> int:
    """One where the caller has state that another thread would lack."""
    if not torch.backends.openmp.is_available():  # torch's threads could not be told to rest
        return 1
    watched = torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack()
    return 1 if watched or under_torch_func() else torch.get_num_threads()


def in_order(
    work: Callable[[Block], Outcome], blocks: Iterable[Block], most: int
) -> Generator[Outcome, None, None]:
    """`map(work, blocks)` without gradients, for at most `most` blocks. Close it to stop early.

    `blocks` is read on the caller's thread, a little ahead of the results.
    """
    workers, inference = min(num_workers(), most), torch.is_inference_mode_enabled()
    stop = threading.Event()

    def run(block: Block) -> Outcome:
        with torch.inference_mode(inference), torch.no_grad(), stoppable(stop):
            return work(block)

    if workers == 1:
        yield from map(work, blocks)
        return
    pending: deque[Future[Outcome]] = deque()
    with _pool(workers) as pool:
        try:
            for block in blocks:
                pending.append(pool.submit(contextvars.copy_context().run, run, block))
                if len(pending) >= _AHEAD * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            stop.set()


@contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Its threads and the caller's use one core each, or torch's own would spin beside them.

    `set_num_threads` sets the count of the thread that calls it, and the count with which later
    threads start. The latter is put back as soon as ours have started.
    """
    shared, started = torch.get_num_threads(), threading.Barrier(workers + 1)
    pool = ThreadPoolExecutor(workers, "torch_rs")
    try:
        torch.set_num_threads(1)
        for _ in range(workers):
            pool.submit(_start_alone, started)
        started.wait()
        restorer = threading.Thread(target=torch.set_num_threads, args=(shared,))
        restorer.start()
        restorer.join()
        yield pool
    finally:
        started.abort()
        try:
            pool.shutdown(cancel_futures=True)
        finally:
            torch.set_num_threads(shared)


def _start_alone(started: threading.Barrier) -> None:
    if torch.get_num_threads() > 1:  # another call has put the count back meanwhile
        torch.set_num_threads(1)
    started.wait()
