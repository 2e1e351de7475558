"""Every file of an export, those in archives too, and all that could not be read."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_qsm.conversion.archives import START_BYTES, is_archive, unpack

logger = logging.getLogger(__name__)

MAX_ARCHIVE_DEPTH = 3
FILES_PER_REPORT = 1000


@dataclass(frozen=True)
class Found:
    """A file, the path that the user knows it by, and its first bytes."""

    path: Path
    shown: Path
    start: bytes


class Walk:
    """Archives are unpacked into `scratch`. `unread` has each cause, with its remedy."""

    def __init__(self, scratch: Path) -> None:
        self._scratch, self._numbers, self._seen = scratch, itertools.count(), set[Path]()
        self.unread: dict[Path, str] = {}

    def files(self, root: Path) -> Iterator[Found]:
        """Every file under a folder, in the order of their names."""
        for count, found in enumerate(self._within(root, root, 0), 1):
            if count % FILES_PER_REPORT == 0:
                logger.info("Reading the export: %s files", f"{count:,}", extra={"progress": True})
            yield found

    def _within(self, path: Path, shown: Path, depth: int) -> Iterator[Found]:
        names, start = [], None
        try:
            if path.is_symlink() and not path.exists():
                self.unread[shown] = "the link leads nowhere. Mount or fetch its target"
            elif path.is_dir() and path.resolve() not in self._seen:
                self._seen.add(path.resolve())
                names = sorted(p.name for p in path.iterdir() if not p.name.startswith("._"))
            elif path.is_file():
                with path.open("rb") as file:
                    start = file.read(START_BYTES)
        except OSError as error:
            self.unread[shown] = f"it cannot be read ({error.strerror}). Check its permissions"
        for name in names:
            yield from self._within(path / name, shown / name, depth)
        if start is not None and is_archive(path.name, start):
            yield from self._unpacked(Found(path, shown, start), depth)
        elif start is not None:
            yield Found(path, shown, start)

    def _unpacked(self, archive: Found, depth: int) -> Iterator[Found]:
        if depth >= MAX_ARCHIVE_DEPTH:
            self.unread[archive.shown] = "it lies too deep in other archives. Unpack those first"
            return
        (folder := self._scratch / f"archive-{next(self._numbers)}").mkdir()
        if archive.path.stat().st_size > 2**24:
            logger.info("Unpacking %s", archive.shown.name, extra={"progress": True})
        if fault := unpack(archive.path, archive.start, folder):
            self.unread[archive.shown] = fault
        yield from self._within(folder, archive.shown, depth + 1)
