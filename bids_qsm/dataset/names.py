"""BIDS file names, and listing the files that matter."""

import re
from dataclasses import dataclass
from pathlib import Path

NIFTI_EXTENSIONS = (".nii.gz", ".nii")
IMAGE_EXTENSIONS = (*NIFTI_EXTENSIONS, ".mgz")
_NAME = re.compile(
    r"((?:[A-Za-z0-9]+-[A-Za-z0-9+.-]+_)*)([A-Za-z0-9]+)(\.nii\.gz|\.nii|\.json|\.tsv)"
)


@dataclass(frozen=True)
class BidsFile:
    """A path with its name taken apart. Entities keep their order, known to BIDS or not."""

    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, path: Path) -> "BidsFile | None":
        """Split a file's name. None for hidden files, copies, backups and other types."""
        match = _NAME.fullmatch(path.name)
        if match is None:
            return None
        pairs = (pair.partition("-") for pair in match[1].split("_") if pair)
        return cls(path, {key: value for key, _, value in pairs}, match[2], match[3])

    def applies_to(self, entities: dict[str, str]) -> bool:
        """Whether every entity of this file is among the given ones."""
        return all(
            key in entities and same_label(key, value, entities[key])
            for key, value in self.entities.items()
        )


def same_label(key: str, first: str, second: str) -> bool:
    """Indices compare as numbers, so run-1 is run-01."""
    if key in ("run", "echo") and first.isdecimal() and second.isdecimal():
        return int(first) == int(second)
    return first == second


def loose_entities(text: str) -> dict[str, str]:
    """The key-value pairs in a name or a path that need not be BIDS; later ones win."""
    return dict(re.findall(r"(?:^|[_/])([a-z]+)-([A-Za-z0-9+]+)", text))


def join_entities(entities: dict[str, str]) -> str:
    """The start of a file name."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def list_files(folder: Path, extensions: tuple[str, ...]) -> list[BidsFile]:
    """The folder's own files of these types, sorted; broken links are kept, to be reported."""
    parsed = map(BidsFile.parse, sorted(folder.iterdir())) if folder.is_dir() else []
    return [file for file in parsed if file and file.extension in extensions]


def labelled_folders(parent: Path, key: str) -> dict[str, Path]:
    """The `key-<label>` folders, by label."""
    pattern = re.compile(rf"{key}-([A-Za-z0-9+-]+)")
    matches = ((pattern.fullmatch(path.name), path) for path in sorted(parent.glob(f"{key}-*")))
    return {match[1]: path for match, path in matches if match and path.is_dir()}


def subject_images(subject: Path, datatypes: tuple[str, ...]) -> list[BidsFile]:
    """Images in a subject's folders of these datatypes, in every session."""
    sessions = [subject, *labelled_folders(subject, "ses").values()]
    files = [
        f
        for s in sessions
        for datatype in datatypes
        for f in list_files(s / datatype, NIFTI_EXTENSIONS)
    ]
    return [file for file in files if "sub" in file.entities]
