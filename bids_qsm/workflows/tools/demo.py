"""A small simulated study of patients and controls, taken through both analysis levels."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_qsm.dataset.derivatives.outputs import BIDS_VERSION, to_json
from bids_qsm.dataset.images import encode_image, new_image
from bids_qsm.dataset.text.tables import format_table, read_json
from bids_qsm.errors import OutputError
from bids_qsm.files import write_atomically
from bids_qsm.settings import Settings
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, SimulatedScan, scan_head
from bids_qsm.simulation.sources import with_sources
from bids_qsm.spaces import MNI
from bids_qsm.workflows.group.level import run_group_level
from bids_qsm.workflows.participant import run_participant_level

logger = logging.getLogger(__name__)

DATASET_NAME = "bids-qsm demo: simulated heads"
PROTOCOL = Protocol(voxel_mm=(1.4, 1.4, 1.4), snr=70.0, model_error=0.6)
# Each nucleus at the age of 50, and what a year adds.
IRON_PPM = {
    "thalamus": (0.005, 0.0),
    "accumbens": (0.02, 0.0),
    "caudate": (0.05, 0.0005),
    "putamen": (0.06, 0.001),
    "pallidum_external": (0.15, 0.0),
    "subthalamic_nucleus": (0.09, 0.0),
    "substantia_nigra": (0.115, 0.0),
    "red_nucleus": (0.1, 0.0008),
    "dentate": (0.1, 0.0),
}
PATIENTS_NIGRA_PPM = 0.05
BETWEEN_PEOPLE_SD = 0.04
MODEL, LEAST_FOR_MODEL = "group + age", 6
# The study's registered question. Every other region is tested in a model of its own.
REGIONS, OTHER_MODEL = ("substantia_nigra",), "exploratory"


def write_simulated_scan(root: Path, subject: str, scan: SimulatedScan) -> None:
    """Store a simulated scan as a converter would store a Siemens one."""
    echoes, folder = scan.echoes, root / f"sub-{subject}" / "anat"
    for number, (time_s, magnitude, phase) in enumerate(
        zip(echoes.times_s, echoes.magnitude, echoes.phase_rad, strict=True), 1
    ):
        parts = {
            "mag": (800 * magnitude).round(),
            "phase": 2 * (phase * (2048 / np.pi)).floor().clamp(-2048, 2047),
        }
        for part, volume in parts.items():
            stem = f"sub-{subject}_echo-{number}_part-{part}_MEGRE"
            sidecar = {
                "EchoTime": time_s,
                "MagneticFieldStrength": echoes.field_strength_t,
                "MRAcquisitionType": "3D",
                "Units": "arbitrary",
            }
            write_atomically(
                folder / f"{stem}.nii.gz",
                encode_image(new_image(volume.short().numpy(), scan.affine)),
            )
            write_atomically(folder / f"{stem}.json", to_json(sidecar))
    write_atomically(
        root / "dataset_description.json",
        to_json({"Name": DATASET_NAME, "BIDSVersion": BIDS_VERSION}),
    )


def demo_person(rng: np.random.Generator, age: int, *, patient: bool, bleeds: int = 0) -> Person:
    """Iron gathers with age, and patients have more of it in the nigra."""
    levels_ppm = {
        name: (ppm + (age - 50) * yearly_ppm) * rng.normal(1, BETWEEN_PEOPLE_SD)
        for name, (ppm, yearly_ppm) in IRON_PPM.items()
    }
    levels_ppm["substantia_nigra"] += patient * PATIENTS_NIGRA_PPM
    return Person(nuclei_ppm=levels_ppm, nuclei_volume_ratio=0.9, bleeds=bleeds)


def run_demo(folder: Path, subjects: int) -> None:
    """Simulate into `folder`/bids and reconstruct into `folder`/derivatives."""
    bids_dir, output_dir = folder / "bids", folder / "derivatives"
    description = bids_dir / "dataset_description.json"
    if bids_dir.exists() and not (
        description.is_file() and read_json(description).get("Name") == DATASET_NAME
    ):
        raise OutputError(
            bids_dir,
            "this folder exists and is not the demo's",
            "Choose another folder for the demo.",
        )
    write_atomically(description, to_json({"Name": DATASET_NAME, "BIDSVersion": BIDS_VERSION}))
    people = []
    for number, age in enumerate(np.linspace(22, 78, subjects).round().astype(int).tolist(), 1):
        logger.info("Simulating sub-%02d", number, extra={"progress": True})
        rng = np.random.default_rng([2, number])
        patient = number % 2 == 0
        person = demo_person(rng, age, patient=patient, bleeds=int(number == subjects > 1))
        write_simulated_scan(
            bids_dir,
            f"{number:02d}",
            scan_head(rng, with_sources(make_head(rng, person)), PROTOCOL),
        )
        arm = "patient" if patient else "control"
        people.append({"participant_id": f"sub-{number:02d}", "group": arm, "age": age})
    write_atomically(bids_dir / "participants.tsv", format_table(list(people[0]), people))

    # An earlier and larger demo may have left other people in the folder.
    labels = tuple(f"{number:02d}" for number in range(1, subjects + 1))
    settings = Settings(bids_dir, output_dir, participant_label=labels)
    for error in run_participant_level(
        replace(settings, output_spaces=(MNI,), separate_sources=True)
    ).failed.values():
        raise error
    group, others = settings, []
    if subjects >= LEAST_FOR_MODEL:
        others = [run_group_level(replace(group, model=MODEL, model_name=OTHER_MODEL))]
        group = replace(group, model=MODEL, regions=REGIONS)
    reports = [run_group_level(group), *others]
    logger.info(
        "Planted: %g ppm more in the patients' nigra, and a rise with age in the %s.",
        PATIENTS_NIGRA_PPM,
        ", ".join(name for name, (_, yearly_ppm) in IRON_PPM.items() if yearly_ppm),
    )
    logger.info("The demo's results are in %s. Open these in a browser:", settings.output_dir)
    for page in (settings.output_dir / "sub-01.html", *(page for page, _ in reports)):
        logger.info("  %s", page)
