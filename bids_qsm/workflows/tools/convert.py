"""From a folder of scanner exports to a BIDS dataset, one visit at a time."""

import contextlib
import logging
import re
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from bids_qsm.conversion import people, writing
from bids_qsm.conversion.agents import agent_before
from bids_qsm.conversion.contents import fingerprints
from bids_qsm.conversion.exports import Holdings, Visit, find_visits
from bids_qsm.conversion.given_labels import GivenLabels
from bids_qsm.conversion.key import Key, default_key_path
from bids_qsm.conversion.pairing import PART_NAMES, UNPAIRED, Acquisition, find_acquisitions
from bids_qsm.conversion.roster import Roster
from bids_qsm.conversion.scratch import holding, scratch_folder
from bids_qsm.conversion.series import UNREADABLE, Image, Series, convert_visit
from bids_qsm.conversion.session import ConflictError, Session, name_parts
from bids_qsm.conversion.sorting import ANATOMICALS, best_anatomical, best_spin_echoes
from bids_qsm.conversion.trains import Notes
from bids_qsm.dataset.text.visit_days import odd_intervals
from bids_qsm.errors import DataError, MissingInputError, NothingMatchedError, UsageError

logger = logging.getLogger(__name__)

MAX_NAMED = 20
WHAT_TO_EXPORT = (
    "Ask the radiographer to export a 3D gradient echo's magnitude and its unfiltered"
    " phase, for every echo: on Siemens with Magn./Phase reconstruction and SWI off,"
    " on Philips with M and P images, and on GE with the real and imaginary images."
)
_COIL = re.compile("_coil-[A-Za-z0-9]+")
_DAMAGED = "one of the scan's images is damaged"


def _check_places(source: Path, bids_dir: Path, key_path: Path) -> None:
    if not source.exists():
        raise MissingInputError(source, "no such folder", "Check it; in a container, mount it.")
    if bids_dir.is_relative_to(source) or source == bids_dir:
        raise UsageError(bids_dir, "it lies in the DICOM folder", "Choose a folder elsewhere.")
    if key_path.is_relative_to(bids_dir) or key_path.is_relative_to(source):
        cause = "the key names people, and must lie outside both folders"
        raise UsageError(key_path, cause, "Give another place with --key.")
    if not key_path.exists() and writing.holds_converted_people(bids_dir):
        cause = f"{bids_dir.name} already holds people, and without its key they would be doubled"
        raise MissingInputError(key_path, cause, "Give the key with --key, or use an empty folder.")


def _voxels(acquisitions: list[Acquisition]) -> list[str]:
    found = []
    for acquisition in acquisitions:
        with contextlib.suppress(*UNREADABLE):
            found.append(fingerprints(acquisition.lead.first)[1])
    return found


def _add_scans(acquisitions: list[Acquisition], session: Session, notes: Notes) -> Notes:
    """Returns what became of each series that was used."""
    results: Notes = {}
    for acquisition, parts in zip(acquisitions, name_parts(acquisitions), strict=True):
        trains, count = (acquisition.lead, acquisition.partner), len(acquisition.lead.echoes)
        members = dict.fromkeys(one for train in trains for one in train.members)
        try:
            became = session.add_scan(acquisition, *parts)
        except (ConflictError, *UNREADABLE) as error:
            for one in members:
                notes[one].append(str(error) if isinstance(error, ConflictError) else _DAMAGED)
                one.failed = True
            continue
        became = _COIL.sub(", as single coils", became)
        echoes = f"{count} echoes" if count > 1 else "1 echo"
        for one in members:
            names = " and ".join(PART_NAMES[t.part] for t in trains if one in t.members)
            results.setdefault(one, []).append(f"{became}: {names} of {echoes}")
        metadata = acquisition.lead.first.metadata
        if not {"MagneticFieldStrength", "ImagingFrequency"} & set(metadata):
            notes[acquisition.lead.series].append("no field strength, so use --field-strength")
        if any(image.metadata.get("LossyImageCompression") for *_, image in acquisition.images):
            session.warnings.append(
                f"{session.scans[-1]} went through lossy compression, so its map will be in serious"
                " doubt. Export the original images."
            )
    return results


def _add_others(series: list[Series], session: Session, results: Notes, notes: Notes) -> None:
    """One train of spin echoes, and one image of each anatomical contrast."""

    def add(chosen: list[tuple[Series, Image]], suffix: str) -> None:
        try:
            became = session.add_others([image for _, image in chosen], suffix)
        except UNREADABLE:
            notes.update({one: ["its image is damaged"] for one, _ in chosen})
        else:
            results.update({one: [*results.get(one, []), became] for one, _ in chosen})
            notes.update({one: [] for one, _ in chosen})

    free = [one for one in series if one not in results]
    if train := best_spin_echoes(free):
        add(train, "MESE")
    for suffix in ANATOMICALS:
        if best := best_anatomical(free, suffix):
            add([best], suffix)
            free.remove(best[0])


def _show(title: str, series: list[Series], results: Notes, notes: Notes) -> None:
    def printable(text: str) -> str:
        return "".join(c if c.isprintable() else " " for c in text)

    rows = [("Series", "Description", "Result")]
    for one in series:
        reasons = "; ".join(dict.fromkeys(filter(None, [one.outcome, *notes[one]])))
        outcome = f"{'FAILED' if one.failed else 'passed over'}: {reasons}"
        if one in results:
            outcome = "; ".join(dict.fromkeys(results[one])) + (f" ({reasons})" if reasons else "")
        rows.append((printable(one.number), printable(one.description), outcome))
    logger.info("\n%s", title)
    width = max(len(row[1]) for row in rows)
    for number, description, outcome in rows:
        logger.info("  %6s  %s  %s", number, description.ljust(width), outcome)


@dataclass
class _Conversion:
    """One run's state. `errors` and `warnings` are told at its end, where they are seen."""

    bids_dir: Path
    key: Key
    roster: Roster
    scratch: Path
    dry_run: bool
    visits: list[Visit]
    scans: int = 0
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def _publish(self, visit: Visit, session: Session) -> None:
        # The key comes first, so that whatever is in the dataset can be traced.
        self.key.save()
        writing.describe_dataset(self.bids_dir)
        writing.publish(self.bids_dir, session.folder, session.files, session.obsolete)
        if any(map(_COIL.search, session.scans)):
            writing.allow_single_coils(self.bids_dir)
        people.list_visit(self.bids_dir, *session.place, visit)
        subject = session.place[0]
        people.list_days(self.bids_dir, subject, self.key.dates().get(subject, {}))

    def _session(self, visit: Visit, voxels: list[str]) -> Session | None:
        try:
            return Session(visit, self.roster.place(visit, voxels), self.key, self.bids_dir)
        except DataError as error:
            self.errors.append(f"Not converted: {error}")
            return None

    def convert(self, visit: Visit, *, may_wait: bool) -> bool:
        """False if the visit must wait: it may be the later one of someone whom the key lacks."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            series = convert_visit(visit, Path(folder))
            acquisitions, notes = find_acquisitions(series, agent_before(visit, self.visits))
            voxels, results = _voxels(acquisitions), Notes()
            if may_wait and self.roster.strays and not self.roster.is_known(visit, voxels):
                return False
            if session := self._session(visit, voxels) if acquisitions else None:
                results = _add_scans(acquisitions, session, notes)
                if session.scans:
                    _add_others(series, session, results, notes)
        for train in () if session else (t for a in acquisitions for t in (a.lead, a.partner)):
            for one in train.members:
                notes[one].append("STOPPED, as the error below says")
        place = f" as {session.name}" if session and session.scans else ""
        _show(visit.title + place, series, results, notes)
        if failed := [one.number for one in series if one.failed]:
            self.errors.append(
                f"{visit.title}: series {', '.join(failed)} FAILED; the table says why."
            )
        elif not acquisitions:
            self.warnings.append(f"{visit.title} has no usable gradient echo.")
        elif unpaired := [s.number for s in series if any(UNPAIRED in note for note in notes[s])]:
            self.warnings.append(f"{visit.title}: series {', '.join(unpaired)} is half of a scan.")
        if session and session.scans:
            self.scans += len({_COIL.sub("", name) for name in session.scans})
            self.warnings += session.warnings
            if not self.dry_run:
                self._publish(visit, session)
        return True


def _some(names: list[str]) -> str:
    more = f" and {len(names) - MAX_NAMED} more" if names[MAX_NAMED:] else ""
    return ", ".join(names[:MAX_NAMED]) + more


def _conclude(run: _Conversion, held: Holdings, source: Path) -> None:
    if held.others:
        examples = _some(list(dict.fromkeys(path.name for path in held.others))[:5])
        logger.info(
            "\nPassed over, as no readable image: %d files, such as %s.", len(held.others), examples
        )
    days = {
        subject: {session: float(day.toordinal()) for session, day in own.items()}
        for subject, own in run.key.dates().items()
    }
    for warning in dict.fromkeys([*run.roster.warnings, *run.warnings, *odd_intervals(days)]):
        logger.warning("%s", warning)
    errors = [f"{path} was not read: {cause}." for path, cause in held.unread.items()] + run.errors
    for error in errors:
        logger.error("%s", error)
    if run.scans and not run.dry_run:
        logger.info("\nThe dataset is %s. Next: bids-qsm BIDS_DIR OUT participant", run.bids_dir)
        logger.info(
            "The key from labels to people is %s. Keep it, and never share it.", run.key.path
        )
    if errors:
        cause = f"not all could be converted; the other scans, {run.scans} in all, were"
        raise DataError(source, cause, "Mend what the errors above name, and rerun this command.")
    if not run.scans:
        what = "usable gradient echo" if held.visits else "DICOM, PAR or NIfTI"
        raise NothingMatchedError(source, f"it holds no {what}", WHAT_TO_EXPORT)


def run_convert(
    source: Path,
    bids_dir: Path,
    *,
    key_path: Path | None,
    labels: Path | None,
    person_per_folder: bool,
    dry_run: bool,
) -> None:
    """Convert what the dataset lacks. Raises, once all else is done, if anything could not be."""
    source, bids_dir = source.resolve(), bids_dir.resolve()
    key_path = (key_path or default_key_path(bids_dir)).resolve()
    _check_places(source, bids_dir, key_path)
    given = GivenLabels(labels)
    with scratch_folder() as scratch, contextlib.ExitStack() as stack:
        held = find_visits(source, scratch, person_per_folder=person_per_folder)
        if held.visits and not dry_run:
            # Two runs at once would give one label to two people.
            bids_dir.mkdir(parents=True, exist_ok=True)
            stack.enter_context(holding(bids_dir, wait=True))
            writing.clear_leftovers(bids_dir)
            people.rename_visit_ages(bids_dir)
        key = Key(key_path)
        run = _Conversion(
            bids_dir, key, Roster(key, bids_dir, given, held.visits), scratch, dry_run, held.visits
        )
        if unmatched := given.unmatched(held.visits, {row["patient_id"] for row in key.rows}):
            run.warnings.append(
                f"These rows of --participant-labels match no one: {_some(unmatched)}."
            )
        if person_per_folder and any(visit.top is None for visit in held.visits):
            run.warnings.append(
                "--person-per-folder does not apply to files that lie in no folder."
            )
        waiting = []
        for number, visit in enumerate(held.visits, 1):
            logger.info("Visit %d of %d", number, len(held.visits), extra={"progress": True})
            if not run.convert(visit, may_wait=True):
                waiting.append(visit)
        for visit in waiting:
            run.convert(visit, may_wait=False)
    _conclude(run, held, source)
