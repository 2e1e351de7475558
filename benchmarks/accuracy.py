"""Accuracy on a real brain and on the phantoms: the tables and plot of docs/benchmarks.md."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from matplotlib.figure import Figure

import bids_qsm
from benchmarks.files import anat, load, save, truth, truth_path, voxels
from benchmarks.harness import Bench, StoredEchoes, formatted, print_table, run_sections
from benchmarks.phantom.head import NUCLEI, PALLIDUM, VEIN, WHITE
from benchmarks.phantom.patients import DISEASES, score_patient
from benchmarks.phantom.scores import score_map, scoring_region
from benchmarks.real import challenge
from bids_qsm.cli import tools
from bids_qsm.dataset.text.tables import parse_number, read_table
from bids_qsm.method_table import METHODS
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_kernel
from bids_qsm.settings import BACKGROUNDS
from bids_qsm.simulation.model_errors import unmodelled_field_ppm

# QSMxT 9's library (QSM.rs d2a6920) at seed 1, given the true mask: its default, and with TV.
PEER = {
    "3t": ("62 / 0.47 / 20", "67 / 0.47 / 8"),
    "bleed": ("45 / 0.46 / 20 (−7%)", "48 / 0.47 / 8 (+2%)"),
    "oblique": ("76 / 0.40 / 19", "81 / 0.40 / 19"),
    "7t": ("76 / 0.44 / 27", "91 / 0.36 / 28"),
    "single": ("83 / 0.33 / 29", "98 / 0.34 / 24"),
    "slab": ("fails", "fails"),
    "biobank": ("not run", "not run"),
    "small": ("90 / 0.37 / 27", "118 / 0.27 / 28"),
}
BASAL_GANGLIA = ("pallidum", "putamen", "caudate")
SCALES = (0.3, 1.0, 2.0, 3.0)
SLABS_MM = (32, 40, 48, 64, 96)
PLAIN_FILTER = (0.02, 0.3)
IN_VIVO_SCORES = {
    "nrmse": ".1f",
    "xsim": ".2f",
    "detail": ".2f",
    "bright": ".2f",
    "nrmse_whole_mask": ".1f",
}


def _map_ppm(bench: Bench, dataset: Path, method: str, **options: object) -> np.ndarray:
    output = bench.run(dataset, method=method, **options)
    return voxels(anat(output, f"desc-{method}_Chimap.nii.gz"))


def _scores(bench: Bench, protocol: str, method: str, background: str | None = None) -> dict:
    phantom = bench.phantom(protocol)
    return score_map(phantom, _map_ppm(bench, phantom, method, background=background, atlas="none"))


def _cell(scores: dict) -> str:
    bleed = f" ({scores['bleed']:+.0f}%)" if "bleed" in scores else ""
    return f"{scores['nrmse']:.1f} / {scores['xsim']:.2f} / {scores['dgm_error']:.1f}{bleed}"


def _invert(field: Path, mask: Path, output: Path, method: str, *options: str) -> np.ndarray:
    if tools.main(["invert", str(field), str(mask), str(output), "--method", method, *options]):
        raise SystemExit(1)
    return voxels(output)


def _closed_form_l2(brain: challenge.Challenge) -> np.ndarray:
    """D / (D² + a + b·k²), the one-line inversion that a network has to beat."""
    field_ppm, grid = torch.from_numpy(brain.field_ppm), Grid.from_affine(challenge.AFFINE)
    kernel = dipole_kernel(field_ppm.shape, grid)
    kx, ky, kz = frequencies_per_mm(field_ppm.shape, grid.voxel_mm)
    damping = PLAIN_FILTER[0] + PLAIN_FILTER[1] * (kx**2 + ky**2 + kz**2)
    return apply_kernel(field_ppm, kernel / (kernel**2 + damping)).numpy() * brain.mask


def in_vivo(bench: Bench) -> None:
    """The 2016 challenge against COSMOS: its local field inverted, and as echoes from the start."""
    brain, folder = challenge.Challenge.read(bench.download("challenge")), bench.work / "challenge"
    save(field := folder / "field.nii.gz", brain.field_ppm, challenge.AFFINE)
    save(mask := folder / "mask.nii.gz", brain.mask.astype(np.uint8), challenge.AFFINE)
    last = len(challenge.ECHO_TIMES_S)
    scans = {
        "Echoes": bench.made("challenge", brain.write_echoes),
        "Last echo": bench.made("challenge-last", lambda path: brain.write_echoes(path, last)),
    }

    def maps() -> Iterator[tuple[str, str, np.ndarray]]:
        for method in bench.arguments.methods:
            if method != "iqsm":
                output = folder / f"{method}.nii.gz"
                yield f"`{method}`", "Local field", _invert(field, mask, output, method)
            if method in ("iqsm", "xqsm"):
                for start, scan in scans.items():
                    options = {"masks": scan / challenge.MASKS, "atlas": "none"}
                    yield f"`{method}`", start, _map_ppm(bench, scan, method, **options)
        yield "Closed-form L2", "Local field", _closed_form_l2(brain)

    def row(name: str, start: str, chi_ppm: np.ndarray) -> list[str]:
        return [name, start, *formatted(brain.score(chi_ppm), IN_VIVO_SCORES)]

    header = ["Method", "From", "NRMSE %", "XSIM", "Detail", "Bright", "NRMSE %, whole mask"]
    print_table(header, itertools.starmap(row, maps()))


def phantoms(bench: Bench) -> None:
    """Every method on every case."""
    methods, with_peer = bench.arguments.methods, bench.seed == 1

    def rows() -> Iterator[list[str]]:
        for case in bench.arguments.protocols:
            scores = [_scores(bench, case, method) for method in methods]
            coverage = min(one["coverage"] for one in scores)
            yield [f"`{case}`", *map(_cell, scores), *PEER[case] * with_peer, f"{coverage:.3f}"]
            if case == "slab":
                errors = [np.mean([abs(one[name]) for name in BASAL_GANGLIA]) for one in scores]
                blanks = [""] * (1 + 2 * with_peer)
                yield ["`slab`, basal ganglia", *[f"{error:.1f}" for error in errors], *blanks]

    print("NRMSE % / XSIM / deep grey matter error % (error in the bleed)\n")
    peers = ["QSMxT 9, RTS", "QSMxT 9, TV"] * with_peer
    print_table(["Case", *[f"`{method}`" for method in methods], *peers, "Coverage"], rows())


def _nuclei_ppb(bench: Bench, dataset: Path, method: str) -> dict[tuple[str, str], float]:
    output = bench.run(dataset, method=method)
    rows = read_table(anat(output, f"atlas-DGM_desc-{method}_stats.tsv"), ("region",))
    means = {(row["region"], row["hemisphere"]): parse_number(row["mean_ppm"]) for row in rows}
    return {name: 1000 * ppm for name, ppm in means.items() if ppm is not None}


def patients(bench: Bench) -> None:
    """Each disease, and how far it moves the table from that of the same person in health."""

    def row(case: str, method: str) -> list[str]:
        patient, healthy = bench.phantom(case=case), bench.phantom(case="healthy_t1w")
        ill, well = (_nuclei_ppb(bench, dataset, method) for dataset in (patient, healthy))
        scores = score_patient(patient, _map_ppm(bench, patient, method))
        errors = [f"{name} {value:.1f}" for name, value in scores.items() if "_error_" in name]
        moved_ppb = max(abs(ill[name] - well[name]) for name in ill.keys() & well.keys())
        figures = (f"{value:.1f}" for value in (scores["far_nrmse"], scores["halo_ppb"], moved_ppb))
        return [f"`{case}`", f"`{method}`", *figures, ", ".join(errors)]

    header = ["Case", "Method", "Far NRMSE %", "Halo, ppb", "Nuclei moved, ppb", "Lesions' error"]
    print_table(header, itertools.starmap(row, itertools.product(DISEASES, ("iqsm", "xqsm"))))


def backgrounds(bench: Bench) -> None:
    """Each background removal before xqsm and tv, on `3t`."""
    methods = ("xqsm", "tv")
    rows = (
        [f"`{name}`", *[_cell(_scores(bench, "3t", method, name)) for method in methods]]
        for name in BACKGROUNDS
    )
    print_table(["Background", *[f"`{method}`" for method in methods]], rows)


def _reconstruct(echoes: StoredEchoes, signals: list[np.ndarray], method: str) -> np.ndarray:
    phase, magnitude = (
        [nib.Nifti1Image(part(signal).astype(np.float32), echoes.affine) for signal in signals]
        for part in (np.angle, np.abs)
    )
    return bids_qsm.reconstruct(
        phase,
        magnitude,
        echo_times_s=echoes.times_s,
        field_strength_t=echoes.frequency_mhz / GAMMA_MHZ_PER_T,
        method=method,
        atlas="none",
    ).chi.get_fdata()


def _means_ppm(chi_ppm: np.ndarray, labels: np.ndarray, region: np.ndarray) -> np.ndarray:
    means = [chi_ppm[region & (labels == NUCLEI[name])].mean() for name in BASAL_GANGLIA]
    return np.array(means) - chi_ppm[region].mean()


def linearity(bench: Bench) -> None:
    """The tissue's field in `3t` is scaled, while the background and the noise stay."""
    phantom = bench.phantom("3t")
    echoes, labels = StoredEchoes(phantom), truth(phantom, "dseg")
    region = scoring_region(phantom)
    true_ppm = _means_ppm(truth(phantom, "Chimap"), labels, region)[0] * np.array(SCALES)
    rad_per_s = 2 * np.pi * echoes.frequency_mhz * truth(phantom, "localfield")

    def pallidum_ppm(method: str, scale: float) -> float:
        signals = [
            signal * np.exp(1j * (scale - 1) * time_s * rad_per_s)
            for signal, time_s in zip(echoes.signals, echoes.times_s, strict=True)
        ]
        return _means_ppm(_reconstruct(echoes, signals, method), labels, region)[0]

    def row(method: str) -> list[str]:
        found = np.array([pallidum_ppm(method, scale) for scale in SCALES])
        errors = [f"{100 * error:+.1f}%" for error in found / true_ppm - 1]
        return [f"`{method}`", *errors, f"{np.polyfit(true_ppm, found, 1)[0]:.3f}"]

    print_table(["Method", *[f"χ × {s:g}" for s in SCALES], "Slope"], map(row, ("iqsm", "xqsm")))


def _plot_slabs(errors_percent: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure((10, 3.2), layout="constrained")
    for index, panel in enumerate(figure.subplots(1, 3, sharey=True)):
        for method, values in errors_percent.items():
            panel.plot([*map(str, SLABS_MM), "whole"], values[:, index], "o-", label=method)
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.set(title=BASAL_GANGLIA[index], xlabel="Slab thickness (mm)")
    figure.axes[0].set_ylabel("Error of the mean (%)")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def slabs(bench: Bench) -> None:
    """`3t` cut to slabs around the pallidum; each is referenced to its own mean."""
    phantom = bench.phantom("3t")
    echoes, labels, chi_ppm = (
        StoredEchoes(phantom),
        truth(phantom, "dseg"),
        truth(phantom, "Chimap"),
    )
    region = scoring_region(phantom)
    centre = round(np.nonzero(labels == PALLIDUM)[2].mean())
    windows = [np.s_[..., centre - mm // 2 : centre + mm // 2] for mm in SLABS_MM]
    windows.append(np.s_[..., :])

    def errors_percent(method: str, window: tuple) -> np.ndarray:
        found = _reconstruct(echoes, [signal[window] for signal in echoes.signals], method)
        where = (labels[window], region[window] & (found != 0))
        return 100 * (_means_ppm(found, *where) / _means_ppm(chi_ppm[window], *where) - 1)

    errors = {
        method: np.array([errors_percent(method, window) for window in windows])
        for method in ("iqsm", "xqsm", "tv")
    }
    _plot_slabs(errors, bench.work / "slabs.png")
    rows = (
        [f"`{method}`", name, *[f"{error:+.0f}%" for error in errors[method][:, index]]]
        for method, (index, name) in itertools.product(errors, enumerate(BASAL_GANGLIA))
    )
    print_table(["Method", "Region", *[f"{mm} mm" for mm in SLABS_MM], "Whole"], rows)
    print(f"The plot is {bench.work / 'slabs.png'}.")


def inversion(bench: Bench) -> None:
    """`invert` on the true local field of `3t`, and with the shifts that no dipole explains."""
    phantom, folder = bench.phantom("3t"), bench.work / "inversion"
    folder.mkdir(exist_ok=True)
    mask, labels = truth_path(phantom, "mask"), truth(phantom, "dseg")
    tissues = (truth(phantom, "Chimap"), labels == WHITE, labels == VEIN)
    chi_ppm, white, veins = (torch.from_numpy(volume).float() for volume in tissues)
    shifts = unmodelled_field_ppm(np.random.default_rng(0), chi_ppm, white, veins, Grid()).numpy()
    fields = [folder / "exact.nii", folder / "shifted.nii"]
    for level, path in enumerate(fields):
        field_ppm = truth(phantom, "localfield") + level * shifts
        nib.save(nib.Nifti1Image(field_ppm, load(mask).affine), path)

    def cell(field: Path, method: str) -> str:
        return _cell(score_map(phantom, _invert(field, mask, folder / f"{method}.nii", method)))

    methods = [method for method in bench.arguments.methods if method != "iqsm"]
    rows = [[f"`{method}`", *[cell(field, method) for field in fields]] for method in methods]
    print_table(["Method", "Exact field", "With non-dipole shifts"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--protocols", nargs="+", choices=list(PEER), default=list(PEER))
    sections = (in_vivo, phantoms, patients, backgrounds, linearity, slabs, inversion)
    run_sections(parser, sections)
