"""Many small jobs on the CPU's cores. Each gets one core, since sharing it out costs too much."""

import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


@functools.cache
def _pool(count: int) -> ThreadPoolExecutor:
    pool, together = ThreadPoolExecutor(count, "bids-qsm-worker"), threading.Barrier(count)

    def start(_: int) -> None:
        # A thread takes the process's count when it is first asked, so ask before setting it.
        torch.get_num_threads()
        torch.set_num_threads(1)
        torch.set_grad_enabled(False)
        together.wait()

    list(pool.map(start, range(count)))
    torch.set_num_threads(count)
    return pool


# A forked process has none of the threads.
os.register_at_fork(after_in_child=_pool.cache_clear)


def for_each(
    job: Callable[[Item], Result], items: Iterable[Item], *, on: torch.device | None = None
) -> list[Result]:
    """The job's result for every item, without gradients. A GPU that it runs `on` needs no help."""
    count = torch.get_num_threads() if on is None or on.type == "cpu" else 1
    with torch.no_grad():
        return list((map if count == 1 else _pool(count).map)(job, items))


def by_planes(volume: torch.Tensor) -> bool:
    """Whether to work on this a plane at a time, which stays in a CPU's cache.

    Gradients would not reach the workers. Nor does autocast, so a job casts for itself.
    """
    return volume.is_cpu and not torch.is_grad_enabled()
