"""A stage's fingerprint: the hash of its whole typed input, so that nothing is listed by hand."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from bids_qsm.files import sha256_of
from bids_qsm.release import __version__


class Fingerprinter:
    """Reads each file once. A file counts by its name and content, so a dataset may be moved.

    A dataclass counts by all its fields but those with `compare=False`, which must decide nothing.
    An object with a `checksum` counts by that and its `name`.
    """

    def __init__(self) -> None:
        self._checksums: dict[Path, str | None] = {}

    def checksum(self, path: Path) -> str | None:
        """A file's SHA-256. None if it is not there, which its reader will explain."""
        if path not in self._checksums:
            self._checksums[path] = sha256_of(path) if path.is_file() else None
        return self._checksums[path]

    def _as_json(self, value: Any) -> object:
        if isinstance(value, Path):
            return [value.name, self.checksum(value)]
        if hasattr(value, "checksum"):
            return [value.name, value.checksum]
        if dataclasses.is_dataclass(value):
            return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
        raise TypeError(f"a {type(value).__name__} cannot be part of a stage's input")

    def __call__(self, stage_input: object) -> str:
        """The fingerprint of an input, in this release."""
        text = json.dumps([__version__, stage_input], sort_keys=True, default=self._as_json)
        return hashlib.sha256(text.encode()).hexdigest()
