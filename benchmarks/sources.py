"""--separate-sources: on the phantom, and on qsm-forward's cylinders. Cells are para / dia."""

import argparse
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import qsm_forward
import torch
from harness import Bench, anat, print_table, run_sections, voxels
from qsm_ci.qsm_eval import nrmse_challenge
from scipy import ndimage

from bids_qsm import run_participant
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.simulation.scanner import SimulatedScan
from bids_qsm.workflows.tools.demo import write_simulated_scan

ROUTES = ("Dimov's formula", "Gradient echo alone", "With the R2 map")
DIMOV_PER_S_PPM = 274.0
CYLINDERS_R2_PER_S, TIMES_S, SNR = 10.0, (0.004, 0.01, 0.016, 0.022, 0.028), 50


def _sources(bids: Path, route: str, output: Path, **options: Path) -> list[np.ndarray]:
    if route != ROUTES[2]:
        ignored = shutil.ignore_patterns("*R2map*")
        bids = shutil.copytree(
            bids, output.with_suffix(".alone"), ignore=ignored, dirs_exist_ok=True
        )
    for error in run_participant(
        bids, output, atlas="none", separate_sources=True, **options
    ).failed.values():
        raise error
    para, dia = (voxels(anat(output, f"desc-iqsm{kind}_Chimap.nii.gz")) for kind in ("Para", "Dia"))
    if route != ROUTES[0]:
        return [para, dia]
    chi, valid = para - dia, voxels(anat(output, "desc-iqsm_mask.nii.gz"))
    total = np.maximum(
        voxels(anat(output, "desc-fit_R2starmap.nii.gz")) / DIMOV_PER_S_PPM, abs(chi)
    )
    return [(total + sign * chi) / 2 * valid for sign in (1, -1)]


def phantom(bench: Bench) -> None:
    """A head with lesions of both kinds."""
    maker, seed = bench.script("phantom/sources.py"), bench.arguments.seed
    if not anat(bids := bench.work / "phantoms" / f"sources-seed{seed}", "R2map.nii.gz").is_file():
        maker.make_sources(bids, seed=seed)
    pairs = {
        "NRMSE %": ("para_nrmse", "dia_nrmse", ".1f"),
        "XSIM": ("para_xsim", "dia_xsim", ".2f"),
        "Tissues' error, ppb": ("para_tissue_error_ppb", "dia_tissue_error_ppb", ".1f"),
        "Shows its own kind of lesion": ("para_shows_iron", "dia_shows_myelin", ".2f"),
        "Shows the other kind": ("para_shows_myelin", "dia_shows_iron", ".2f"),
    }

    def row(route: str) -> list[str]:
        scores = maker.score(bids, *_sources(bids, route, bench.work / "sources" / bids.name))
        return [
            route,
            *(f"{scores[a]:{form}} / {scores[b]:{form}}" for a, b, form in pairs.values()),
        ]

    print_table(["Route", *pairs], map(row, ROUTES))


def cylinders(bench: Bench) -> None:
    """qsm-forward's sources and R2′, with one R2 throughout, in a scan of ours."""
    para, negative, mask = qsm_forward.generate_chisep_phantom([96, 96, 96])
    rates = CYLINDERS_R2_PER_S + qsm_forward.generate_r2prime(para, negative)
    chi, inside = torch.tensor(para + negative).float(), torch.tensor(mask > 0)
    field_hz, rng = (
        127.73 * dipole_field(chi, Grid()).numpy(),
        np.random.default_rng(bench.arguments.seed),
    )
    clean = np.array([(mask > 0) * np.exp(t * (2j * np.pi * field_hz - rates)) for t in TIMES_S])
    signal = torch.tensor(clean + rng.normal(0, 1 / SNR, (*clean.shape, 2)) @ [1, 1j])
    echoes, bids = (
        Echoes(signal.abs(), signal.angle(), TIMES_S, 3.0, Grid()),
        bench.work / "phantoms" / "cylinders",
    )
    write_simulated_scan(bids, "01", SimulatedScan(echoes, np.eye(4), chi, chi, *[inside] * 4))
    nib.save(
        nib.Nifti1Image(np.float32(CYLINDERS_R2_PER_S * (mask > 0)), np.eye(4)),
        anat(bids, "R2map.nii.gz"),
    )
    region = ndimage.binary_erosion(mask > 0, iterations=3)

    def row(route: str) -> list[str]:
        pairs = list(
            zip(
                _sources(bids, route, bench.work / "sources" / "cylinders"),
                (para, -negative),
                strict=True,
            )
        )
        errors = (f"{nrmse_challenge(ours, true, region)[0]:.0f}" for ours, true in pairs)
        shares = (
            f"{ours[region & (t > 0.015)].mean() / t[region & (t > 0.015)].mean():.2f}"
            for ours, t in pairs
        )
        return [route, " / ".join(errors), " / ".join(shares)]

    print_table(
        ["Route", "NRMSE %", "Mean in the cylinders, as a share of the truth"], map(row, ROUTES)
    )


if __name__ == "__main__":
    run_sections(
        argparse.ArgumentParser(description=__doc__), {s.__name__: s for s in (phantom, cylinders)}
    )
