"""How far a run has come: through a cohort, and where no status line can show it."""

import logging
import time

# A log that has been silent for this long gets a line of progress.
SILENCE_S = 60.0


def _in_words(seconds: float) -> str:
    hours, minutes = divmod(max(round(seconds / 60), 1), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


class CohortProgress:
    """Counts the scans that have ended, and estimates the time left from those that needed work."""

    def __init__(self, total: int) -> None:
        self._total, self._passed, self._worked, self._start_s = total, 0, 0, time.monotonic()

    def __str__(self) -> str:
        """Those to come are taken to need work too."""
        place, left = f"Scan {self._passed} of {self._total}", self._total - self._passed
        if not self._worked or not left:
            return place
        each_s = (time.monotonic() - self._start_s) / self._worked
        return f"{place}, about {_in_words(left * each_s)} left"

    def advance(self, *, has_worked: bool) -> None:
        """One more scan has ended."""
        self._passed += 1
        self._worked += has_worked


class SparseProgress(logging.Filter):
    """Lets the name of a scan's stage into plain lines only if they have long been silent."""

    def __init__(self) -> None:
        super().__init__()
        self._last_s = time.time()

    def filter(self, record: logging.LogRecord) -> bool:
        """Whether to write a record. All but those of stages are written."""
        if getattr(record, "is_stage", False) and record.created - self._last_s < SILENCE_S:
            return False
        self._last_s = record.created
        return True
