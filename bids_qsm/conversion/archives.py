"""Unpacking zip and tar archives and compressed files, and saying what could not be."""

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from bids_qsm.conversion.scratch import FULL, require_room

START_BYTES = 512
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"
_FOREIGN = (b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd")
_NAMED = re.compile(r"\.(zip|tar|t[gbx]z2?|gz|bz2|xz|7z|rar|zst|iso|dmg|z\d\d)$", re.IGNORECASE)
# These are zip archives or gzip streams too, but never of an export.
_DOCUMENTS = re.compile(r"\.(docx|xls[xm]|pptx|od[tsp]|jar|npz|mgz|nii\.gz)$", re.IGNORECASE)
_DEFLATE64 = 9
_DAMAGED = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)


def _is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def is_archive(name: str, start: bytes) -> bool:
    """Whether a file's name or first bytes are an archive's. A DICOM file never is one."""
    if _DOCUMENTS.search(name) or start[128:132] == b"DICM":
        return False
    return (
        bool(_NAMED.search(name))
        or _is_tar(start)
        or start.startswith((_ZIP, *_FOREIGN, *_STREAMS))
    )


def bare_name(name: str) -> str:
    """A file's name without an archive's endings."""
    return _NAMED.sub("", _NAMED.sub("", name))


def _store(source: IO[bytes], name: str, size: int, folder: Path) -> None:
    """Within `folder`, whatever the name says, and beside any other member of that name."""
    require_room(folder, size)
    parts = [part for part in re.split(r"[/\\]", name) if part not in ("", ".", "..")]
    path = folder.joinpath(*parts)
    while path.exists():
        path = path.with_name(f"+{path.name}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("wb") as file:
            shutil.copyfileobj(source, file)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _damage(error: Exception) -> str:
    if getattr(error, "errno", None) in FULL:
        raise error
    return f"it is truncated or damaged ({error}). Copy it again"


def _unzip(archive: Path, folder: Path) -> Iterator[str]:
    with zipfile.ZipFile(archive) as zipped:
        for member in (member for member in zipped.infolist() if not member.is_dir()):
            try:
                with zipped.open(member) as source:
                    _store(source, member.filename, member.file_size, folder)
            except RuntimeError:
                packing = "Deflate64" if member.compress_type == _DEFLATE64 else "an unknown way"
                how = "encrypted" if member.flag_bits & 1 else f"packed in {packing}"
                yield f"it is {how}. Unpack it first, as 7-Zip can"
            except _DAMAGED as error:
                yield _damage(error)


def _untar(stream: IO[bytes], folder: Path) -> Iterator[str]:
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        for member in archive:
            if member.isfile() and (source := archive.extractfile(member)):
                _store(source, member.name, member.size, folder)
            elif member.issym():
                yield "it holds links in place of files. Pack it again with tar -h"
        # tarfile takes a cut between two members, or a damaged header, for the end.
        has_end = stream.tell() == archive.offset + tarfile.BLOCKSIZE
        if not has_end or any(any(rest) for rest in iter(lambda: stream.read(2**16), b"")):
            raise EOFError("its end mark is missing")


def _unpack(archive: Path, start: bytes, folder: Path) -> Iterator[str]:
    opener = next((way for magic, way in _STREAMS.items() if start.startswith(magic)), None)
    if start.startswith(_ZIP) or (archive.suffix.lower() == ".zip" and not opener):
        yield from _unzip(archive, folder)
    elif opener or _is_tar(start) or ".t" in archive.name.lower()[-8:]:
        with (opener or open)(archive, "rb") as stream:
            is_tar = not opener or _is_tar(stream.read(START_BYTES))
            stream.seek(0)
            if is_tar:
                yield from _untar(stream, folder)
            else:
                _store(stream, archive.stem, 0, folder)
    else:
        yield "it is damaged, or neither a zip nor a tar archive. Unpack it first"


def unpack(archive: Path, start: bytes, folder: Path) -> str | None:
    """Unpack as much of an archive as can be. Returns why the rest cannot, with the remedy."""
    faults: list[str] = []
    try:
        faults += _unpack(archive, start, folder)
    except _DAMAGED as error:
        faults.append(_damage(error))
    return next(iter(faults), None)
