"""What a command shows: progress on a terminal, plain lines elsewhere, and no tracebacks."""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.process import tune_process
from bids_qsm.workflows.running.progress import SparseProgress

logger = logging.getLogger("bids_qsm")

# As a shell has it, the exit code is this plus the signal's number.
KILLED_BY = 128
_STYLES = {logging.WARNING: "yellow", logging.ERROR: "red"}


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
        return prefix + super().format(record)


class _Stream(logging.StreamHandler[TextIO]):
    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        """A reader that has gone, as `head` does, must not disturb the run."""
        if not isinstance(sys.exception(), BrokenPipeError):
            super().handleError(record)
            return
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), self.stream.fileno())


class _Terminal(logging.Handler):
    """Progress records replace one status line; the rest scroll above it."""

    def __init__(self) -> None:
        from rich.console import Console

        super().__init__()
        self._console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
        self.status = self._console.status("Starting")

    def emit(self, record: logging.LogRecord) -> None:
        from rich.text import Text

        if getattr(record, "progress", False):
            self.status.update(Text(self.format(record)))
        else:
            self._console.print(self.format(record), style=_STYLES.get(record.levelno))


@contextlib.contextmanager
def _showing_log(verbose: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        handlers: list[logging.Handler]
        if sys.stdout.isatty():
            terminal = _Terminal()
            stack.enter_context(terminal.status)
            handlers = [terminal]
        else:
            handlers = [_Stream(sys.stdout), _Stream(sys.stderr)]
            handlers[0].addFilter(lambda record: record.levelno < logging.WARNING)
            if not verbose:
                handlers[0].addFilter(SparseProgress())
            handlers[1].setLevel(logging.WARNING)
        logger.setLevel(logging.DEBUG if verbose else logging.INFO)
        for handler in handlers:
            handler.setFormatter(_Lines())
            logger.addHandler(handler)
            stack.callback(logger.removeHandler, handler)
        yield


class _Terminated(KeyboardInterrupt):
    """Its argument is the signal's number."""


@contextlib.contextmanager
def _ending_as_on_ctrl_c() -> Iterator[None]:
    """The signals of Slurm and of a closed terminal would otherwise skip all cleaning up."""

    def end(number: int, _: object) -> None:
        # Slurm signals every process of a job, so a second may come while cleaning up.
        signal.signal(number, signal.SIG_IGN)
        raise _Terminated(number)

    with contextlib.ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            is_main = threading.current_thread() is threading.main_thread()
            if is_main and signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, end))
        yield


def run_command(command: Callable[[], int], verbose: int, output_dir: Path | None = None) -> int:
    """Run a parsed command and return its exit code."""
    with _showing_log(verbose):
        try:
            with _ending_as_on_ctrl_c(), tune_process(output_dir):
                return command()
        except BidsQsmError as error:
            logger.error("%s", error, exc_info=bool(verbose))
            return error.exit_code
        except OSError as error:
            logger.error(
                "%s: %s. Check the path and its permissions.",
                error.filename,
                error.strerror,
                exc_info=bool(verbose),
            )
            return DataError.exit_code
        except KeyboardInterrupt as interruption:
            logger.error("Interrupted. Finished work is kept; run the same command to go on.")
            number = (
                interruption.args[0] if isinstance(interruption, _Terminated) else signal.SIGINT
            )
            return KILLED_BY + number
