"""Tasks side by side in worker processes, of which any may be killed without harm to the others.

They are fresh interpreters. A fork would inherit CUDA and OpenMP in a broken state, and
`multiprocessing` would run a user's script again in each.
"""

import contextlib
import fcntl
import logging
import logging.handlers
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from multiprocessing import connection
from pathlib import Path
from typing import Any

from bids_qsm.limits import keeping_free_memory
from bids_qsm.process import tune_process

logger = logging.getLogger("bids_qsm")

Work = Callable[[Any], Any]
_TURNS = "BIDS_QSM_WORKERS_LOCK"
_START = "from bids_qsm.workflows.running.processes import serve; serve()"


class WorkerDiedError(Exception):
    """In place of a task's result. Its text says how the process ended."""


@contextlib.contextmanager
def taking_turns() -> Iterator[None]:
    """A block that only one of a pool's workers is in at a time. The lock dies with its holder."""
    with contextlib.ExitStack() as stack:
        if path := os.environ.get(_TURNS):
            fcntl.flock(stack.enter_context(Path(path).open()), fcntl.LOCK_EX)
        yield


class _Forwarder(logging.handlers.QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        self.queue.send_bytes(pickle.dumps(record))  # type: ignore[attr-defined]


def _end_with_parent() -> None:
    """Its end closes our standard input, even if it is killed."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def serve() -> None:
    """A worker's life: take the work, and then do one task after another."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with tune_process(), contextlib.suppress(EOFError, ConnectionError):
        link = connection.Connection(int(sys.argv[1]))
        logger.setLevel(int(sys.argv[2]))
        logger.addHandler(forwarder := _Forwarder(link))  # type: ignore[arg-type]
        work = pickle.loads(link.recv_bytes())
        while True:
            task = link.recv()
            try:
                result = work(task)
            except Exception as error:
                result = error
            with forwarder.lock or contextlib.nullcontext():
                link.send_bytes(pickle.dumps(result))


class _Worker:
    def __init__(self, work: bytes, settings: dict[str, str]) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            words = (theirs.fileno(), logger.getEffectiveLevel())
            # Its own group does not get the terminal's Ctrl-C, which the parent acts on.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *map(str, words)],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | settings,
                process_group=0,
            )
        self.link, self._work = connection.Connection(ours.detach()), work

    def give(self, task: Hashable) -> None:
        """A dead worker is noticed when its answer is due."""
        with contextlib.suppress(OSError):
            if self._work:
                self.link.send_bytes(self._work)
                self._work = b""
            self.link.send(task)

    def end(self) -> str:
        """Returns how it ended."""
        self.process.kill()
        self.process.communicate()
        self.link.close()
        code = self.process.returncode
        return f"signal {signal.Signals(-code).name}" if code < 0 else f"exit code {code}"


class Pool:
    """Does tasks in the order of a queue that may grow meanwhile. One worker is this process.

    Args:
        work: Takes a task. It is pickled once, and what it raises is passed on as its result.
        count: The number of workers.
        threads: Those of each.
        spare_bytes: The memory that each may hold beyond its task's needs, to be quicker.
    """

    def __init__(self, work: Work, count: int, threads: int, spare_bytes: int = 0) -> None:
        self._work, self._count, self._threads = work, count, threads
        self._spare_bytes = spare_bytes

    def _here(self, queue: list[Any]) -> Iterator[tuple[Any, Any]]:
        while queue:
            yield (task := queue.pop(0)), self._work(task)

    def _elsewhere(self, queue: list[Any]) -> Iterator[tuple[Any, Any]]:
        work, busy = pickle.dumps(self._work), dict[_Worker, Any]()
        turns, workers = tempfile.NamedTemporaryFile(), list[_Worker]()  # noqa: SIM115
        settings = {
            "OMP_NUM_THREADS": str(self._threads),
            "MKL_NUM_THREADS": str(self._threads),
            "PYTHONPATH": os.pathsep.join(sys.path),
            _TURNS: turns.name,
            **keeping_free_memory(self._spare_bytes),
        }
        try:
            workers.extend(_Worker(work, settings) for _ in range(self._count))
            while queue or busy:
                for worker in [one for one in workers if one not in busy][: len(queue)]:
                    busy[worker] = queue.pop(0)
                    worker.give(busy[worker])
                ready = connection.wait([worker.link for worker in busy])
                worker = next(one for one in busy if one.link in ready)
                try:
                    message = pickle.loads(worker.link.recv_bytes())
                except (EOFError, OSError):
                    message = WorkerDiedError(worker.end())
                    workers[workers.index(worker)] = _Worker(work, settings)
                if isinstance(message, logging.LogRecord):
                    logging.getLogger(message.name).handle(message)
                else:
                    yield busy.pop(worker), message
        finally:
            for worker in workers:
                worker.end()
            turns.close()

    def results(self, queue: list[Any]) -> contextlib.closing[Any]:
        """Each task with its result, as they finish. Leaving the context ends every worker."""
        return contextlib.closing((self._here if self._count == 1 else self._elsewhere)(queue))
