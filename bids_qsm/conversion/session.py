"""One visit's scans under their names, and the files that its folder in the dataset lacks."""

import itertools
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bids_qsm.conversion import contents, writing
from bids_qsm.conversion.contents import Relation
from bids_qsm.conversion.exports import Visit
from bids_qsm.conversion.headers import sidecar_of
from bids_qsm.conversion.key import Key
from bids_qsm.conversion.pairing import Acquisition
from bids_qsm.conversion.series import Image
from bids_qsm.dataset.names import loose_entities


class ConflictError(Exception):
    """The dataset has other images under a scan's name. Its text says so, with the remedy."""


def _protocol_label(own: Acquisition, acquisitions: list[Acquisition]) -> str:
    """By what it is, so that it does not depend on the order in which a person was scanned."""

    def stem(one: Acquisition) -> str:
        return f"{len(one.lead.echoes)}echo{min(one.voxel_mm):g}mm"

    rivals = zip(*(one.settings for one in acquisitions if stem(one) == stem(own)), strict=True)
    telling = (text for text, all_ in zip(own.settings, rivals, strict=True) if len(set(all_)) > 1)
    return (stem(own) + "".join(telling)).replace(".", "p")


def name_parts(acquisitions: list[Acquisition]) -> list[tuple[str, bool]]:
    """For each scan its acq and ce entities, where it needs them, and whether it repeats."""
    counts = Counter((a.protocol, a.agent, a.coil) for a in acquisitions)
    labels: dict[tuple, str] = {}
    for a in acquisitions:
        label = _protocol_label(a, acquisitions)
        names = (f"{label}{n}" if n > 1 else label for n in itertools.count(1))
        if a.protocol not in labels:
            labels[a.protocol] = next(name for name in names if name not in labels.values())

    def entities(a: Acquisition) -> str:
        own = {"acq": labels[a.protocol] if len(labels) > 1 else None, "ce": a.agent}
        return "".join(f"_{key}-{label}" for key, label in own.items() if label)

    return [(entities(a), counts[a.protocol, a.agent, a.coil] > 1) for a in acquisitions]


class Session:
    """`files` are to be written, and the `obsolete` ones removed. The key is changed in memory."""

    def __init__(self, visit: Visit, place: tuple[str, str], key: Key, bids_dir: Path) -> None:
        self._visit, self._key, self._bids_dir = visit, key, bids_dir
        self.place, self.name = place, "_".join(place)
        self.folder = contents.folder_of(self.name)
        self.files: dict[str, bytes | str] = {}
        self.obsolete: list[Path] = []
        self.warnings: list[str] = []
        self.scans: list[str] = []

    def _free_name(self, entities: str, repeats: bool, coil: str) -> str:
        taken, plain = {row["scan"] for row in self._key.rows}, self.name + entities
        for number in itertools.count(1):
            name = plain + (f"_run-{number:02d}" if repeats or number > 1 else "") + coil
            on_disk = next((self._bids_dir / self.folder).glob(f"{name}_echo-*_MEGRE.*"), None)
            first_run = repeats and number == 1 and plain + coil in taken
            if name not in taken and not on_disk and not first_run:
                return name
        raise AssertionError

    def _recognised(self, images: list[Image], series: str, voxels: str) -> dict[str, Relation]:
        """The session's scans that share voxels with these images, or else the key's choice."""
        own = self._key.where(participant_id=self.place[0], session_id=self.place[1])
        own = [row for row in own if loose_entities(row["scan"]).get("coil") == images[0].coil]
        rows = [r for r in own if r["voxels"] == voxels] or [
            r for r in own if r["series"] == series
        ]
        by_key = [row["scan"] for row in rows if row["scan"] not in self.scans][:1]
        names = [*by_key, *contents.first_echoes(self._bids_dir, self.folder)]
        names = [name for name in names if loose_entities(name).get("coil") == images[0].coil]
        relations = {
            name: contents.relation(images, contents.scan_files(self._bids_dir, name))
            for name in dict.fromkeys(names)
        }
        shared = [name for name, how in relations.items() if how != Relation.UNRELATED]
        return {name: relations[name] for name in shared or by_key}

    def _bring(self, name: str, images: dict[str, Image], how: Relation, old: list[Path]) -> str:
        """Returns what became of the images."""
        if how in (Relation.ALTERED, Relation.UNRELATED):
            raise ConflictError(
                f"it differs from {name} in the dataset. If this export is the right one, delete"
                " that scan's files and run again; if the key's labels are wrong, correct them"
            )
        if how == Relation.LESSER:
            return f"already there, and more of it, as {name}"
        files: dict[str, bytes | str] = {}
        for stem, image in images.items():
            path = self._bids_dir / self.folder / f"{stem}.nii.gz"
            if how == Relation.FULLER:
                files |= writing.encode(image, stem)
            elif path in old and not sidecar_of(path).exists():
                files[f"{stem}.json"] = writing.encode(image, stem)[f"{stem}.json"]
        self.files |= files
        if how == Relation.FULLER and old:
            self.obsolete += [*old, *map(sidecar_of, old)]
            self.warnings.append(
                f"{name} was incomplete, and is now whole. Run bids-qsm on it again."
            )
        return name if files else f"already there as {name}"

    def add_scan(self, acquisition: Acquisition, entities: str, repeats: bool) -> str:
        """Add an acquisition to the session, and return in words what became of it."""
        marks = contents.fingerprints(acquisition.lead.first)
        known = self._recognised([image for *_, image in acquisition.images], *marks)
        name, how = next(iter(known.items()), None) or (
            self._free_name(
                entities, repeats, f"_coil-{acquisition.coil}" if acquisition.coil else ""
            ),
            Relation.FULLER,
        )
        if others := list(known)[1:]:
            self.warnings.append(
                f"{name} and {', '.join(others)} share their images. Keep only {name}."
            )
        if acquisition.agent and "_ce-" not in name:
            self.warnings.append(
                f"{name} was made after a contrast agent, which its name does not say. Delete its"
                " files and its row in the key, and run again."
            )
        agent = writing.agent_keys(acquisition.agent)
        images = {
            f"{name}_echo-{number}_part-{part}_MEGRE": replace(
                image, metadata=image.metadata | agent
            )
            for number, part, image in acquisition.images
        }
        if how == Relation.ALTERED and self._key.where(scan=name, voxels=marks[1]):
            self.warnings.append(
                f"{name} differs in part from its export, and was left as it is. Unless you edited"
                " it, delete its files and run again."
            )
            how = Relation.SAME
        became = self._bring(name, images, how, contents.scan_files(self._bids_dir, name))
        if how != Relation.LESSER or not self._key.where(scan=name):
            self._key.note(self._visit, name, *marks)
        self.scans.append(name)
        return became

    def add_others(self, images: list[Image], suffix: str) -> str:
        """An anatomical image, or a train's echoes. Returns what became of them.

        Any that are there stay, since they may have been defaced.
        """
        name = f"{self.name}_{suffix}"
        named = {f"{self.name}_echo-{n}_{suffix}": image for n, image in enumerate(images, 1)}
        pattern = f"{self.name}_echo-*_{suffix}" if images[1:] else name
        old = list((self._bids_dir / self.folder).glob(f"{pattern}.nii*"))
        how = contents.relation(images, old)
        if how in (Relation.ALTERED, Relation.UNRELATED):
            return f"passed over: the dataset has another {name}"
        return self._bring(name, named if images[1:] else {name: images[0]}, how, old)
