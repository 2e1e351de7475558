"""The 2016 QSM reconstruction challenge (Langkammer et al. 2018), from its own archive."""

import gzip
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import nibabel as nib
import numpy as np
from qsm_ci.qsm_eval import nrmse_challenge, xsim
from scipy import ndimage

from benchmarks.files import anat, describe, save

URL = "https://www.neuroimaging.at/media/qsm/20170327_qsm2016_recon_challenge.zip"
# The local field and COSMOS are in ppm, and the main field runs along the third axis.
MEMBERS = ("phs_tissue", "magn", "msk", "chi_cosmos")
AFFINE = nib.affines.from_matvec(np.diag([170 / 160, 170 / 160, 180 / 168]), (-85, -85, -85))
MASKS = Path("derivatives", "masks")
RIM_VOXELS = 3
# In COSMOS, nuclei and veins lie above the first, and plain tissue below the second.
BRIGHT_PPM, QUIET_PPM = 0.08, 0.07
FINE_SIGMA_VOXELS = 3
# What the echoes need, and the archive does not have.
ECHO_TIMES_S, FREQUENCY_MHZ, R2STAR_PER_S, SNR = (0.008, 0.016, 0.024), 123.2, 20, 200
BACKGROUND_PPM, COIL_RAD = 0.15, 0.5


def _member(archive: zipfile.ZipFile, stem: str) -> np.ndarray:
    names = [name for name in archive.namelist() if f"/{name}".endswith(f"/data/{stem}.nii.gz")]
    if not names:
        sys.exit(f"{archive.filename}: it has no data/{stem}.nii.gz. Give the file from {URL}.")
    image = nib.Nifti1Image.from_bytes(gzip.decompress(archive.read(names[0])))
    return image.get_fdata(dtype=np.float32)


def _faces_backwards(mask: np.ndarray) -> bool:
    """A brain's lowest part is its cerebellum, which lies behind its middle."""
    _, y, z = np.nonzero(mask)
    return y[z < np.quantile(z, 0.1)].mean() > y.mean()


@dataclass(frozen=True)
class Challenge:
    """One person's volumes on the grid of `AFFINE`."""

    field_ppm: np.ndarray
    magnitude: np.ndarray
    mask: np.ndarray
    cosmos_ppm: np.ndarray

    @classmethod
    def read(cls, path: Path) -> Self:
        """The headers are not trusted, so the way that the head faces is taken from its shape."""
        if not zipfile.is_zipfile(path):
            sys.exit(f"{path}: not a zip archive. Give the file from {URL} as it is.")
        with zipfile.ZipFile(path) as archive:
            volumes = [_member(archive, stem) for stem in MEMBERS]
        if _faces_backwards(volumes[MEMBERS.index("msk")]):
            volumes = [np.flip(volume, 1).copy() for volume in volumes]
        field_ppm, magnitude, mask, cosmos_ppm = volumes
        return cls(field_ppm * mask, magnitude * mask, mask > 0, cosmos_ppm * mask)

    def write_echoes(self, dataset: Path, first_echo: int = 1) -> None:
        """A BIDS dataset with the mask, whose background, decay and coil phase are made up."""
        x, y, z = np.ix_(*[np.linspace(-1, 1, size, endpoint=False) for size in self.mask.shape])
        field_hz = FREQUENCY_MHZ * (self.field_ppm + BACKGROUND_PPM * (x * y + y**2 - z**2))
        start = self.magnitude / np.median(self.magnitude[self.mask])
        start = start * np.exp(1j * COIL_RAD * (x**2 + y))
        rng = np.random.default_rng(0)
        scanner = {"ImagingFrequency": FREQUENCY_MHZ, "MagneticFieldStrength": 3, "Units": "rad"}
        for echo, time_s in enumerate(ECHO_TIMES_S, 1):
            noise = rng.normal(0, 1 / SNR, (*start.shape, 2)) @ [1, 1j]
            signal = start * np.exp(time_s * (2j * np.pi * field_hz - R2STAR_PER_S)) + noise
            if echo < first_echo:
                continue
            for part, volume in (("mag", np.abs(signal)), ("phase", np.angle(signal))):
                path = anat(dataset, f"echo-{echo}_part-{part}_MEGRE.nii.gz")
                save(path, volume.astype(np.float32), AFFINE, {"EchoTime": time_s} | scanner)
        save(anat(dataset / MASKS, "mask.nii.gz"), self.mask.astype(np.uint8), AFFINE)
        describe(dataset, "The 2016 challenge's field as echoes")

    def score(self, chi_ppm: np.ndarray) -> dict[str, float]:
        """Against COSMOS, in the mask less its rim. docs/benchmarks.md explains each score."""
        inner = ndimage.binary_erosion(self.mask, iterations=RIM_VOXELS)
        ours, cosmos = (one - one[inner].mean(dtype=float) for one in (chi_ppm, self.cosmos_ppm))
        bright = inner & (ndimage.gaussian_filter(cosmos, 1) > BRIGHT_PPM)
        quiet = inner & ~ndimage.binary_dilation(abs(cosmos) > QUIET_PPM, iterations=2)

        def fine_contrast(volume: np.ndarray) -> np.ndarray:
            return (volume - ndimage.gaussian_filter(volume, FINE_SIGMA_VOXELS))[quiet]

        wanted = fine_contrast(cosmos)
        return {
            "nrmse": nrmse_challenge(ours, cosmos, inner)[0],
            "xsim": xsim(ours * inner, cosmos * inner, inner),
            "detail": np.dot(fine_contrast(ours), wanted) / np.dot(wanted, wanted),
            "bright": ours[bright].mean() / cosmos[bright].mean(),
            "nrmse_whole_mask": nrmse_challenge(chi_ppm, self.cosmos_ppm, self.mask)[0],
        }
