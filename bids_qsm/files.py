"""Writing files so that none is ever seen half-written, and telling when one has changed."""

import hashlib
import os
import uuid
from pathlib import Path

from bids_qsm.errors import OutputError

PARTIAL_SUFFIX = ".partial"


def sha256_of(path: Path) -> str:
    """The checksum of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_atomically(path: Path, content: bytes | str, *, mode: int = 0o666) -> None:
    """Write under a hidden name, flush to disk, then rename. The umask applies to `mode`."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.touch(mode)
            with partial.open("wb") as file:
                file.write(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        remedy = "Free some space or choose a folder that you may write to, then run again."
        raise OutputError(path, cause, remedy) from error


def size_of(path: Path) -> int | None:
    """In bytes; None if there is no such file."""
    return path.stat().st_size if path.is_file() else None
