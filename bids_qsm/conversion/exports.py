"""What a folder of exports holds, sorted by person, visit and series."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from bids_qsm.conversion.archives import bare_name
from bids_qsm.conversion.headers import Facts, dicom_facts, nifti_facts, par_facts, sidecar_of
from bids_qsm.conversion.identity import Account, digest, person_digest, telling
from bids_qsm.conversion.walking import Found, Walk
from bids_qsm.dataset.names import NIFTI_EXTENSIONS
from bids_qsm.errors import BidsQsmError

LOCALISER = re.compile(r"locali[sz]|scout|survey|3.?pl(ane)?.?loc|smartbrain|calibration", re.I)
Kind = Literal["dicom", "par", "nifti"]


@dataclass
class Export:
    """Files that dcm2niix takes in one go: a DICOM series or a PAR file; or one of its results.

    `facts` are the first file's, and `folders` lead to it from the top of the export.
    """

    kind: Kind
    facts: Facts
    folders: tuple[str, ...]
    files: dict[str, Path] = field(default_factory=dict)
    syntaxes: set[str] = field(default_factory=set)
    is_lossy: bool = False

    @property
    def is_mr_image(self) -> bool:
        """Not a report, a spectrum or another modality's image."""
        return self.kind != "dicom" or (self.facts["Modality"] == "MR" and bool(self.facts["Rows"]))

    @property
    def is_planar(self) -> bool:
        """Whether it is an echo-planar series of slices, as for fMRI or diffusion."""
        facts = self.facts
        is_epi = "EP" in facts["ScanningSequence"] or facts["EchoPlanarPulseSequence"] == "YES"
        return is_epi and facts["MRAcquisitionType"] != "3D"

    @property
    def could_be_scan(self) -> bool:
        """Whether this may be a gradient echo, by its header alone, as a damaged one needs."""
        facts = self.facts
        names = " ".join(facts[tag] for tag in ("SeriesDescription", "ProtocolName", "ImageType"))
        is_other = re.search("SE|IR", facts["ScanningSequence"]) or LOCALISER.search(names)
        is_spin_echo = facts["EchoPulseSequence"] == "SPIN"
        return self.is_mr_image and not (self.is_planar or is_other or is_spin_echo)


@dataclass(eq=False)
class Visit:
    """One person's study. `person` and `study` are fingerprints.

    A visit `is_named` if its files have a telling ID or name. `top` is its folder in the export,
    if that says who the person is.
    """

    person: str
    study: str
    facts: Facts
    is_named: bool
    top: str | None
    exports: dict[str, Export] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """How messages name it."""
        facts = self.facts
        who = telling(facts["PatientID"]) or telling(facts["PatientName"]) or facts["Folder"]
        text = f"{who} {facts['StudyDate']}".strip()
        return "".join(c if c.isprintable() else " " for c in text)

    @property
    def accounts(self) -> list[Account]:
        """What its series say of the person, each thing once."""
        own = (export.facts for export in self.exports.values() if export.could_be_scan)
        return list(dict.fromkeys(Account.of(facts, f"the visit {self.title}") for facts in own))


@dataclass
class Holdings:
    """Visits by date, with DICOM first; what could not be read; and files that are no images."""

    visits: list[Visit]
    unread: dict[Path, str]
    others: list[Path]


def _visit_of(facts: Facts, folders: tuple[str, ...], *, person_per_folder: bool) -> Visit:
    is_named = bool(telling(facts["PatientID"]) or telling(facts["PatientName"]))
    top = folders[0] if person_per_folder and folders else None
    if top is not None:
        person = digest("folder", top, telling(facts["PatientID"]))
    elif is_named:
        person = person_digest(facts, facts["PatientBirthDate"])
    else:
        person = digest(facts["StudyInstanceUID"] or facts["Folder"])
    study = digest(facts["StudyInstanceUID"] or facts["StudyDate"])
    return Visit(person, study, facts, is_named, top)


def _add(visit: Visit, kind: Kind, facts: Facts, path: Path, folders: tuple[str, ...]) -> None:
    name = f"{facts['SeriesInstanceUID']} {facts['SOPClassUID']}" if kind == "dicom" else str(path)
    export = visit.exports.setdefault(name, Export(kind, facts, folders))
    # A file that was exported twice counts once, and a copy that was cut short not at all.
    earlier = export.files.setdefault(instance := facts["SOPInstanceUID"] or str(path), path)
    if earlier != path and path.stat().st_size > earlier.stat().st_size:
        export.files[instance] = path
    export.syntaxes.add(facts.get("TransferSyntaxUID", ""))
    export.is_lossy |= facts["LossyImageCompression"] == "01"


def _read(found: Found) -> tuple[Kind, Facts | None]:
    if found.path.name.endswith(NIFTI_EXTENSIONS):
        return "nifti", nifti_facts(found.path)
    if found.path.suffix.lower() == ".par":
        return "par", par_facts(found.path)
    return "dicom", dicom_facts(found)


def find_visits(root: Path, scratch: Path, *, person_per_folder: bool = False) -> Holdings:
    """Archives are unpacked into `scratch`."""
    walk, visits = Walk(scratch), dict[tuple[str, str], Visit]()
    damaged, others, companions = list[Path](), list[Path](), set[Path]()
    may_hold_scan: dict[Path, bool] = {}
    for found in walk.files(root):
        try:
            kind, facts = _read(found)
        except ValueError:
            damaged.append(found.shown)
            continue
        except BidsQsmError as error:
            walk.unread[found.shown] = f"its sidecar fails: {error.args[1]}. Restore that"
            continue
        if facts is None:
            if found.shown.name.upper() != "DICOMDIR":
                others.append(found.shown)
            continue
        if kind != "dicom":
            companions |= {sidecar_of(found.shown), *map(found.shown.with_suffix, (".rec", ".REC"))}
        facts["Folder"] = str(folder := found.shown.parent)
        folders = tuple(map(bare_name, folder.relative_to(root).parts))
        new = _visit_of(facts, folders, person_per_folder=person_per_folder)
        _add(visits.setdefault((new.person, new.study), new), kind, facts, found.path, folders)
        could_be = Export(kind, facts, folders).could_be_scan
        may_hold_scan[folder] = may_hold_scan.get(folder, False) or could_be
    for path in damaged:
        if may_hold_scan.get(path.parent, True):
            walk.unread[path] = "its DICOM header is damaged. Export it again"
        else:
            others.append(path)

    def order(visit: Visit) -> tuple[bool, str, str]:
        converted = all(export.kind == "nifti" for export in visit.exports.values())
        return converted, visit.facts["StudyDate"], visit.facts["StudyTime"]

    others = [path for path in others if path not in companions]
    return Holdings(sorted(visits.values(), key=order), walk.unread, others)
