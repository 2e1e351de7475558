"""Settings of the process that must be made before the numerical libraries load."""

import atexit
import contextlib
import ctypes
import gc
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

SHARED_MEMORY = "/dev/shm"
M_ARENA_MAX = -8


def _share_one_heap() -> None:
    """With a heap for each thread, as glibc has it, none can reuse what another has freed."""
    if "MALLOC_ARENA_MAX" not in os.environ:
        # Only worker processes will still read the variable.
        os.environ["MALLOC_ARENA_MAX"] = "1"
        with contextlib.suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def _usual_temporary_folder() -> str | None:
    """With a read-only root, a container has no /tmp to write to."""
    with contextlib.suppress(FileNotFoundError):
        return tempfile.gettempdir()
    return None


def _spare_folder(output_dir: Path | None) -> str | Path | None:
    if os.access(SHARED_MEMORY, os.W_OK):
        return SHARED_MEMORY
    return output_dir and next(
        p for p in (output_dir, *output_dir.absolute().parents) if p.is_dir()
    )


@contextlib.contextmanager
def tune_process(output_dir: Path | None = None) -> Iterator[None]:
    """Threads and memory pages, and a scratch folder where HOME or /tmp cannot be written to."""
    # Volumes come and go all the time, and faulting in small pages costs more than the sums.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    _share_one_heap()
    # NumPy's and SciPy's matrices here are tiny; their threads would only spin against PyTorch's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Idle threads that spin take the cores from any other job, which then waits for its own.
    # Waking one is slow, though, so they spin for just the gap between two small operations.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ["OMP_WAIT_POLICY"] = "passive"
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")
    # Searching PyTorch's many objects for garbage, as they load and at the end, would take a
    # twentieth of a run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    temporary, homeless = _usual_temporary_folder(), not os.access(os.getenv("HOME", ""), os.W_OK)
    # Libraries ask for the home folder on import, and an unknown user id has none.
    names = {"HOME", "MPLCONFIGDIR"} - set(os.environ) if homeless else set()
    names |= set() if temporary else {"TMPDIR"}
    with contextlib.ExitStack() as stack:
        if names:
            parent = temporary or _spare_folder(output_dir)
            scratch = stack.enter_context(tempfile.TemporaryDirectory(".bids-qsm", ".", parent))
            for name in names:
                os.environ[name] = scratch
                stack.callback(os.environ.pop, name)
        yield
