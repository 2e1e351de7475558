"""The temporary folder of a conversion. It holds patients' names, so none may be left behind."""

import contextlib
import errno
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bids_qsm.errors import OutputError

PREFIX = "bids-qsm-dicom-"
FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_room(folder: Path, needed_bytes: int) -> None:
    """Raise the error that writing would, but before the disk is full for everyone."""
    if needed_bytes > shutil.disk_usage(folder).free:
        raise OSError(errno.ENOSPC, f"{needed_bytes / 2**20:,.0f} MB more are needed")


@contextlib.contextmanager
def holding(folder: Path, *, wait: bool) -> Iterator[bool]:
    """Whether the folder's lock was had. It dies with its process; some file systems have none."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_held = True
        except OSError:
            is_held = False
        yield is_held
    finally:
        os.close(descriptor)


def _clear_abandoned(parent: Path) -> None:
    """An empty folder may be that of a run which is about to lock it."""
    for folder in parent.glob(f"{PREFIX}*"):
        with contextlib.suppress(OSError), holding(folder, wait=False) as is_abandoned:
            if is_abandoned and any(folder.iterdir()):
                shutil.rmtree(folder)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder. Those of runs that were killed are removed first."""
    # Python passes over a full TMPDIR, and would put the names where the user did not choose.
    chosen = os.environ.get("TMPDIR", "")
    parent = Path(chosen if os.access(chosen, os.W_OK) else tempfile.gettempdir())
    _clear_abandoned(parent)
    try:
        with (
            tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent) as name,
            holding(folder := Path(name).absolute(), wait=True),
        ):
            yield folder
    except OSError as error:
        if error.errno not in FULL:
            raise
        cause = f"the temporary folder is full ({error.strerror})"
        raise OutputError(parent, cause, "Set TMPDIR to a larger folder, and run again.") from error
