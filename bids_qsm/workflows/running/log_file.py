"""Each run's own log in the output folder."""

import contextlib
import logging
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from bids_qsm.errors import OutputError
from bids_qsm.workflows.running.progress import SparseProgress


class _QuietFileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        """A full disk is reported once, by the result that cannot be written."""


@contextlib.contextmanager
def logging_to(output_dir: Path, level: str) -> Iterator[None]:
    """Plain lines, under a name that no other process shares."""
    path = (
        output_dir / "logs" / f"{time.strftime('%Y%m%dT%H%M%S')}_{level}_{uuid.uuid4().hex[:6]}.log"
    )
    try:
        path.parent.mkdir(exist_ok=True)
        handler = _QuietFileHandler(path, encoding="utf-8", errors="replace")
    except OSError as error:
        raise OutputError(
            path,
            f"cannot be written ({error.strerror})",
            "Check the folder's permissions and free space.",
        ) from error
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.setLevel(logging.INFO)
    handler.addFilter(SparseProgress())
    logger = logging.getLogger("bids_qsm")
    level_before = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addHandler(handler)
    try:
        yield
    except KeyboardInterrupt:
        handler.handle(logging.makeLogRecord({"levelname": "ERROR", "msg": "Interrupted."}))
        raise
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level_before)
        with contextlib.suppress(OSError):
            handler.close()
