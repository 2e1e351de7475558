"""Timing the stages of a scan, and saying which one is running."""

import contextlib
import logging
import time
from collections.abc import Iterator

from bids_qsm.limits import return_free_memory

logger = logging.getLogger(__name__)


class Stages:
    """Times the stages of one scan; `seconds` has them by name."""

    def __init__(self, name: str = "") -> None:
        self.name = name
        self.seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        """Time a block. A terminal shows the record's `progress` as its status line."""
        logger.info("%s: %s", self.name, stage, extra={"progress": True, "is_stage": True})
        # What the last stage freed seldom fits this one's volumes.
        return_free_memory()
        started = time.perf_counter()
        yield
        self.seconds[stage] = round(self.seconds.get(stage, 0) + time.perf_counter() - started, 2)
        logger.debug("%s: %s took %.1f s", self.name, stage, self.seconds[stage])
