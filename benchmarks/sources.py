"""--separate-sources: on the phantom, and on qsm-forward's cylinders. Cells are para / dia."""

import argparse
from pathlib import Path

import numpy as np
import qsm_forward
import torch
from qsm_ci.qsm_eval import nrmse_challenge
from scipy import ndimage

from benchmarks.files import anat, save, voxels
from benchmarks.harness import Bench, print_table, run_sections
from benchmarks.phantom.sources import score_source
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.simulation.scanner import SimulatedScan
from bids_qsm.workflows.tools.demo import write_simulated_scan

ROUTES = ("Dimov's formula", "Gradient echo alone", "With the R2 map")
DIMOV_PER_S_PPM = 274.0
# Only the cylinders have more of a source than this.
CYLINDER_PPM = 0.015
CYLINDERS_R2_PER_S, TIMES_S, SNR = 10.0, (0.004, 0.01, 0.016, 0.022, 0.028), 50


def _sources(bench: Bench, dataset: Path, route: str) -> list[np.ndarray]:
    if route != ROUTES[2]:
        dataset = bench.without(dataset, "R2map")
    output = bench.run(dataset, atlas="none", separate_sources=True)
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
    dataset = bench.phantom(case="sources")
    columns = {
        "NRMSE %": ("nrmse", ".1f"),
        "XSIM": ("xsim", ".2f"),
        "Tissues' error, ppb": ("tissue_error_ppb", ".1f"),
        "Shows its own kind of lesion": ("shows_own_kind", ".2f"),
        "Shows the other kind": ("shows_other_kind", ".2f"),
    }

    def row(route: str) -> list[str]:
        maps = zip(("para", "dia"), _sources(bench, dataset, route), strict=True)
        para, dia = (score_source(dataset, name, source_ppm) for name, source_ppm in maps)
        return [
            route,
            *(f"{para[key]:{form}} / {dia[key]:{form}}" for key, form in columns.values()),
        ]

    print_table(["Route", *columns], map(row, ROUTES))


def _scan_cylinders(dataset: Path, sources: tuple[np.ndarray, ...], seed: int) -> None:
    para, negative, mask = sources
    rates_per_s = CYLINDERS_R2_PER_S + qsm_forward.generate_r2prime(para, negative)
    chi, inside = torch.tensor(para + negative).float(), mask > 0
    field_hz = 3 * GAMMA_MHZ_PER_T * dipole_field(chi, Grid()).numpy()
    clean = np.array([inside * np.exp(t * (2j * np.pi * field_hz - rates_per_s)) for t in TIMES_S])
    noise = np.random.default_rng(seed).normal(0, 1 / SNR, (*clean.shape, 2)) @ [1, 1j]
    signal = torch.tensor(clean + noise)
    echoes = Echoes(signal.abs(), signal.angle(), TIMES_S, 3.0, Grid())
    scan = SimulatedScan(echoes, np.eye(4), chi, chi, *[torch.tensor(inside)] * 4)
    write_simulated_scan(dataset, "01", scan)
    save(anat(dataset, "R2map.nii.gz"), (CYLINDERS_R2_PER_S * inside).astype(np.float32), np.eye(4))


def cylinders(bench: Bench) -> None:
    """qsm-forward's sources and R2′, with one R2 throughout, in a scan of ours."""
    para, negative, mask = sources = qsm_forward.generate_chisep_phantom([96, 96, 96])
    dataset = bench.made("cylinders", lambda path: _scan_cylinders(path, sources, bench.seed))
    region = ndimage.binary_erosion(mask > 0, iterations=3)

    def row(route: str) -> list[str]:
        errors, shares = [], []
        for ours, true in zip(_sources(bench, dataset, route), (para, -negative), strict=True):
            inside = region & (true > CYLINDER_PPM)
            errors.append(f"{nrmse_challenge(ours, true, region)[0]:.0f}")
            shares.append(f"{ours[inside].mean() / true[inside].mean():.2f}")
        return [route, " / ".join(errors), " / ".join(shares)]

    header = ["Route", "NRMSE %", "Mean in the cylinders, as a share of the truth"]
    print_table(header, map(row, ROUTES))


if __name__ == "__main__":
    run_sections(argparse.ArgumentParser(description=__doc__), (phantom, cylinders))
