"""The start and the end of a process that runs `bids-qsm` and nothing else.

Together these spare a tenth of one scan's time. A program that calls `app.main` gets none of them.
"""

import atexit
import contextlib
import logging
import os
import sys
from typing import NoReturn

from bids_qsm.cli.app import main

HUGE_PAGES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1", "THP_MEM_ALLOC_ENABLE": "1"}


def _owns_process() -> bool:
    """Not under a debugger, a profiler or another script."""
    return sys.orig_argv[1:3] == ["-m", "bids_qsm"] or sys.orig_argv[1:] == sys.argv


def _restart_with_huge_pages() -> None:
    """glibc reads its settings only as a process starts. The user's own are left alone."""
    if sys.platform == "linux" and not any(name in os.environ for name in HUGE_PAGES):
        with contextlib.suppress(OSError):
            os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | HUGE_PAGES)


def _leave_at_once(codes: list[int]) -> None:
    """The last exit handler. All that would follow is Python taking its modules apart."""
    if codes:
        logging.shutdown()
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        os._exit(codes[0])


def launch() -> NoReturn:
    """Run the app, and end the process with its exit code."""
    codes: list[int] = []
    if _owns_process():
        _restart_with_huge_pages()
        atexit.register(_leave_at_once, codes)
        # nibabel imports pydicom wherever it finds it, and the app reads no DICOM.
        sys.modules["pydicom"] = None  # type: ignore[assignment]
    codes.append(main())
    sys.exit(codes[0])
