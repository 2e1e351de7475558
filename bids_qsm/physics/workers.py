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
    """Map a job over items without gradients, on a pool of threads that have one core each.

    Args:
        job: Called once for each item, perhaps on several threads at once.
        items: The jobs' arguments.
        on: The device that the jobs use. A GPU needs no pool, so there they run in turn.

    Returns:
        The results, in the items' order.
    """
    count = torch.get_num_threads() if on is None or on.type == "cpu" else 1
    with torch.no_grad():
        return list((map if count == 1 else _pool(count).map)(job, items))


def by_planes(volume: torch.Tensor) -> bool:
    """Whether to work on a tensor a plane at a time, which stays in a CPU's cache.

    Args:
        volume: Any tensor; only its device counts.

    Returns:
        True on a CPU with gradients off, since they would not reach the workers. Nor does
        autocast, so a job casts for itself.
    """
    return volume.is_cpu and not torch.is_grad_enabled()
