"""Small data and helpers that several test files use."""

import contextlib
import csv
import html
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
import torch

from bids_qsm import reconstruct
from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.cli.app import main
from bids_qsm.dataset.images import encode_image
from bids_qsm.dataset.scans.discovery import find_scans
from bids_qsm.dataset.scans.reading import open_scan, read_echoes
from bids_qsm.dataset.scans.selection import Selection
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.simulation.scanner import Protocol
from bids_qsm.simulation.shapes import cubes_and_spheres

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
COARSE = Protocol(voxel_mm=(2.0, 2.0, 2.0), echo_times_s=(0.005, 0.012, 0.019), snr=100.0)
QUICK = ("--method", "tkd", "--atlas", "none")
RAS = ((0, 1), (1, 1), (2, 1))
TABLE = "index\tname\n7\tLeft-GP\n40000\tRight-GP\n"
NAME = "sub-{subject}/anat/sub-{subject}_echo-{echo}_part-{part}_MEGRE"


def run_app(bids, out, *options, level="participant"):
    return main([str(word) for word in (bids, out, level, *options)])


def validator_errors(folder):
    scripts = Path(sys.executable).parent
    done = subprocess.run(
        [scripts / "bids-validator-deno", folder, "--json"],
        env=os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    result = json.loads(done.stdout)
    assert result["summary"]["subjects"] == ["01"]
    return [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"]


def read_tsv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def voxels(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def only(folder, pattern):
    (path,) = Path(folder).rglob(pattern)
    return path


def sidecar(folder, pattern="*_Chimap.json"):
    (path,) = (p for p in Path(folder).rglob(pattern) if not re.search("space-|Para_|Dia_", p.name))
    return json.loads(path.read_text())


def nrmse(estimate, truth, mask):
    estimate, truth = (np.asarray(x)[np.asarray(mask)] for x in (estimate, truth))
    return 100 * np.std(estimate - truth) / np.std(truth)


def dice(first, second):
    return float(2 * (first & second).sum() / (first.sum() + second.sum()))


def coordinates(shape, voxel_mm=(1, 1, 1)):
    axes = [(torch.arange(n) - n // 2) * float(mm) for n, mm in zip(shape, voxel_mm, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def ball(shape, radius_mm, centre=(0, 0, 0), voxel_mm=(1, 1, 1)):
    offset = coordinates(shape, voxel_mm) - torch.tensor(centre)[:, None, None, None]
    return offset.norm(dim=0) <= radius_mm


def sphere_field(shape, radius_mm, chi_ppm, centre=(0, 0, 0), voxel_mm=(1, 1, 1), b0=(0, 0, 1)):
    """The textbook field: χ/3 · (a/r)³ · (3cos²θ - 1) outside, and zero inside."""
    offset = coordinates(shape, voxel_mm) - torch.tensor(centre)[:, None, None, None]
    r = offset.norm(dim=0).clamp(min=1e-6)
    cosine = torch.tensordot(torch.tensor(b0).float(), offset, dims=1) / r
    return torch.where(r > radius_mm, chi_ppm / 3 * (radius_mm / r) ** 3 * (3 * cosine**2 - 1), 0)


def echoes_of(field_ppm, times_s, offset_rad=0.0, r2star=20.0, tesla=3.0):
    times = torch.tensor(times_s)[:, None, None, None]
    phase = wrap(2 * np.pi * GAMMA_MHZ_PER_T * tesla * times * field_ppm + offset_rad)
    return Echoes(
        torch.exp(-r2star * times).expand(phase.shape).clone(), phase, tuple(times_s), tesla, Grid()
    )


@dataclass
class Stored:
    """A scan as it is about to be written, for a test to change first."""

    phase: np.ndarray
    magnitude: np.ndarray
    affine: np.ndarray
    times_s: tuple
    common: dict = field(default_factory=lambda: {"MagneticFieldStrength": 3})

    @classmethod
    def of(cls, scan):
        echoes = scan.echoes
        return cls(
            echoes.phase_rad.numpy().copy(),
            echoes.magnitude.numpy().copy(),
            scan.affine,
            echoes.times_s,
        )

    @classmethod
    def tiny(cls, shape=(33, 36, 31)):
        """A noisy ball with wrapping phase, in odd sizes; enough for a map, not for an atlas."""
        rng = np.random.default_rng(0)
        x, y, z = coordinates(shape)
        field_ppm = 0.03 * x + 0.02 * y + 0.001 * y * z + sphere_field(shape, 4, 0.2, (3, 1, 0))
        echoes = echoes_of(field_ppm, (0.004, 0.009, 0.016))
        signal = torch.polar(echoes.magnitude * ball(shape, 14), echoes.phase_rad).numpy()
        signal = signal + rng.normal(0, 0.01, (*signal.shape, 2)) @ [1, 1j]
        affine = nib.affines.from_matvec(np.eye(3), (-16, -18, -15))
        return cls(
            np.angle(signal).astype("f4"), np.abs(signal).astype("f4"), affine, echoes.times_s
        )

    def write(self, root, subject="01", name=NAME, extension=".nii.gz", parts=None, change=None):
        parts = parts or {"phase": self.phase, "mag": self.magnitude}
        for part, volumes in parts.items():
            for echo, (volume, time_s) in enumerate(zip(volumes, self.times_s, strict=True), 1):
                stem = root / name.format(subject=subject, echo=echo, part=part)
                stem.parent.mkdir(parents=True, exist_ok=True)
                image = nib.Nifti1Image(volume, self.affine)
                image = change(image, part) if change else image
                content = encode_image(image, compressed=extension.endswith(".gz"))
                Path(f"{stem}{extension}").write_bytes(content)
                Path(f"{stem}.json").write_text(json.dumps({"EchoTime": time_s} | self.common))
        (root / "dataset_description.json").write_text('{"Name": "Test", "BIDSVersion": "1.10.0"}')
        return root


def as_images(volumes, affine, order=RAS):
    images = (nib.Nifti1Image(volume.numpy(), affine) for volume in volumes)
    return [image if order == RAS else image.as_reoriented(np.array(order)) for image in images]


def reconstruct_scan(scan, order=RAS, **options):
    echoes = scan.echoes
    images = (as_images(x, scan.affine, order) for x in (echoes.phase_rad, echoes.magnitude))
    return reconstruct(*images, echo_times_s=echoes.times_s, field_strength_t=3, **options)


def truth_images(scan):
    return ScanImages(scan.affine, scan.brain, scan.brain, scan.chi_ppm, scan.echoes.magnitude[0])


def save(path, volume, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = nib.MGHImage if path.suffix == ".mgz" else nib.Nifti1Image
    nib.save(kind(np.asarray(volume), affine), path)
    return path


def region_rows(path):
    return {(row["region"], row["hemisphere"]): row for row in read_tsv(path)}


def set_means(out, subject, mean, column="mean_ppm", pattern="*stats.tsv"):
    """Give every region of a cloned result this mean."""
    path = only(out / f"sub-{subject}", pattern)
    rows = read_tsv(path)
    with path.open("w") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter="\t")
        writer.writeheader()
        writer.writerows(row | {column: mean} for row in rows)


def write_maps(folder, count, measured=1, gain=1, side=40):
    """The first few come with a measured field and a mask."""
    mask = ball((side,) * 3, side // 2 - 2)
    for index in range(count):
        volumes = {"Chimap": 0.3 * cubes_and_spheres(np.random.default_rng(index), side) * mask}
        if index < measured:
            volumes |= {
                "localfield": gain * dipole_field(volumes["Chimap"], Grid()),
                "mask": mask.byte(),
            }
        for suffix, volume in volumes.items():
            nib.save(nib.Nifti1Image(volume.numpy(), np.eye(4)), folder / f"{index}_{suffix}.nii")
    return folder


def write_atlas(stem, table=TABLE, *, encoding="utf-8", shift_mm=0, scale=1):
    """The two pallida in 2 mm slices, stored right to left."""
    pallida = [
        np.isin(template.load_template().labels, default_atlas().find(name).indices)
        for name in ("pallidum_L", "pallidum_R")
    ]
    labels = (scale * (7 * pallida[0] + 40000 * pallida[1])).astype("f4")
    image = nib.Nifti1Image(labels, template.AFFINE + np.eye(4, k=3) * shift_mm)
    stem.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image.slicer[::-1, :, ::2], f"{stem}.nii.gz")
    if table:
        stem.with_suffix(".tsv").write_text(table, encoding)
    return f"{stem}.nii.gz"


def edit_sidecars(root, change, pattern="sub-*/**/*.json"):
    for path in root.glob(pattern):
        content = json.loads(path.read_text())
        change(content)
        path.write_text(json.dumps(content))


def the_scan(root, **options):
    findings = find_scans(root, Selection(), **options)
    for refusal in findings.refusals:
        raise refusal.error
    (scan,) = findings.scans
    return scan


def read_dataset(root):
    scan = the_scan(root)
    times_s = tuple(echo.time_s for echo in scan.echoes)
    return read_echoes(
        open_scan(scan), times_s, scan.field_strength_t, units=scan.metadata.get("Units")
    )[0]


def page_text(path):
    """Without its markup."""
    return html.unescape(re.sub("<[^>]*>", "", path.read_text()))


def clone_results(source, out, subject, change=None, template_space=True, entities=""):
    """Copy sub-01's derivatives to another subject; `change` edits the map's sidecar.

    `entities` follow the subject in the names, as in "_ses-2_run-1".
    """
    session = "".join(f"{label}/" for label in re.findall("ses-[^_]+", entities))

    def renamed(text):
        text = text.replace("sub-01_", f"sub-01{entities}_").replace("/anat/", f"/{session}anat/")
        return text.replace("sub-01", f"sub-{subject}")

    for path in [source / "sub-01.html", *(source / "sub-01").rglob("*.*")]:
        copy = out / renamed(str(path.relative_to(source)))
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.name == "sub-01_desc-iqsm_Chimap.json":
            record = json.loads(renamed(path.read_text()))
            record["Outputs"] = [
                n for n in record["Outputs"] if template_space or "space-" not in n
            ]
            if change:
                change(record)
            copy.write_text(json.dumps(record))
        elif template_space or "space-" not in path.name:
            shutil.copy(path, copy)


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
