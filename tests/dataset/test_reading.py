import gzip
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_qsm import BidsQsmError
from bids_qsm.dataset.images import open_image
from bids_qsm.physics.phase.echoes import wrap
from tests.support import Stored, edit_sidecars, only, read_dataset

CLEAN = Stored.tiny()
TISSUE = torch.from_numpy(CLEAN.magnitude[0] > 0.5)
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def assert_reads_as_clean(root, tolerance_rad=0.005):
    echoes = read_dataset(root)
    difference = wrap(echoes.phase_rad - torch.from_numpy(CLEAN.phase))[:, TISSUE]
    # One constant for all echoes is a phase offset, which changes no map.
    assert wrap(difference - difference[0, 0]).abs().max() < tolerance_rad
    assert echoes.times_s == pytest.approx(CLEAN.times_s)
    expected = CLEAN.magnitude[:, TISSUE] / CLEAN.magnitude.max()
    np.testing.assert_allclose(echoes.magnitude[:, TISSUE], expected, rtol=0, atol=1e-3)
    assert echoes.grid.b0_direction == pytest.approx((0, 0, 1))


def with_phase(root, phase, **options):
    return CLEAN.write(root, parts={"phase": phase, "mag": CLEAN.magnitude}, **options)


@seeded
@given(st.floats(-4, 5), st.floats(-1, 1))
def test_any_float_scale_and_offset(log_scale, offset_turns):
    with tempfile.TemporaryDirectory() as folder:
        stored = (CLEAN.phase + 2 * np.pi * offset_turns) * 10**log_scale
        assert_reads_as_clean(
            with_phase(Path(folder), stored.astype("f4"), extension=".nii"), 0.035
        )


@seeded
@given(
    st.integers(8, 16),
    st.booleans(),
    st.sampled_from([(1, 0), (2, -4096), (1.53455, -3142), (0.001, 5)]),
)
def test_any_integer_encoding_with_any_header_scaling(bits, signed, scaling):
    def scale(image, part):
        if part == "phase":
            image.header.set_slope_inter(*scaling)
        return image

    levels = np.floor((CLEAN.phase / (2 * np.pi) + 0.5) * 2**bits).clip(
        0, 2**bits - 1
    ) - signed * 2 ** (bits - 1)
    with tempfile.TemporaryDirectory() as folder:
        root = with_phase(
            Path(folder), levels.astype("i2" if signed else "u2"), change=scale, extension=".nii"
        )
        assert_reads_as_clean(root, 0.005 + 14 / 2**bits)


@seeded
@given(st.permutations([0, 1, 2]), st.lists(st.sampled_from([-1, 1]), min_size=3, max_size=3))
def test_any_storage_order_reads_alike_and_is_written_back_as_it_was(axes, flips):
    order = np.array([axes, flips]).T
    with tempfile.TemporaryDirectory() as folder:
        root = CLEAN.write(
            Path(folder), change=lambda image, _: image.as_reoriented(order), extension=".nii"
        )
        assert_reads_as_clean(root)
        image = open_image(only(root, "*echo-1_part-mag*.nii"))
        again = image.like(image.read())
        assert np.array_equal(again.get_fdata(), image.nifti.get_fdata())
        assert np.array_equal(again.affine, image.nifti.affine)


@seeded
@given(st.permutations([0, 1, 2]))
def test_echoes_are_ordered_by_time_whatever_their_numbers(order):
    shuffled = Stored(
        CLEAN.phase[order], CLEAN.magnitude[order], CLEAN.affine, [CLEAN.times_s[i] for i in order]
    )
    with tempfile.TemporaryDirectory() as folder:
        assert_reads_as_clean(shuffled.write(Path(folder), extension=".nii"))


@pytest.mark.parametrize("with_magnitude", [False, True])
def test_real_and_imaginary_parts(tmp_path, with_magnitude):
    parts = {
        "real": CLEAN.magnitude * np.cos(CLEAN.phase),
        "imag": CLEAN.magnitude * np.sin(CLEAN.phase),
    }
    assert_reads_as_clean(
        CLEAN.write(tmp_path, parts=parts | ({"mag": CLEAN.magnitude} if with_magnitude else {}))
    )


@pytest.mark.parametrize("blank", [0, -np.pi, np.nan, np.inf, -32768])
def test_blanked_backgrounds(tmp_path, blank):
    assert_reads_as_clean(with_phase(tmp_path, np.where(TISSUE, CLEAN.phase, blank).astype("f4")))


def test_radians_that_never_wrap_are_not_stretched(tmp_path):
    small = (np.zeros_like(CLEAN.phase) + np.linspace(-1, 1, 31)).astype("f4")
    assert read_dataset(with_phase(tmp_path, small)).phase_rad.numpy() == pytest.approx(
        small, abs=1e-6
    )


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_step_of_pi_on_alternate_slices(tmp_path, axis):
    step = np.pi * (np.indices(CLEAN.phase.shape[1:])[axis] % 2)
    assert_reads_as_clean(
        with_phase(tmp_path, np.angle(np.exp(1j * (CLEAN.phase + step))).astype("f4"))
    )


def only_qform(image, _):
    image.set_qform(image.affine, 1)
    image.set_sform(None, 0)
    return image


def in_metres(image, _):
    image = nib.Nifti1Image(image.dataobj, np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine)
    image.header.set_xyzt_units("meter")
    return image


@pytest.mark.parametrize(
    "change",
    [
        only_qform,
        in_metres,
        lambda image, _: nib.Nifti1Image(np.asarray(image.dataobj)[..., None], image.affine),
        lambda image, _: nib.Nifti2Image(np.asarray(image.dataobj).astype("f8"), image.affine),
        lambda image, part: (
            image.as_reoriented(np.array([[0, -1], [1, 1], [2, 1]])) if part == "mag" else image
        ),
    ],
)
def test_other_headers(tmp_path, change):
    assert_reads_as_clean(CLEAN.write(tmp_path, change=change))


def no_orientation(image):
    image.set_qform(None, 0)
    image.set_sform(None, 0)
    return image


def remade(data=lambda volume: volume, matrix=None):
    return lambda image: nib.Nifti1Image(
        data(image.get_fdata(dtype="f4")), image.affine @ (np.eye(4) if matrix is None else matrix)
    )


@pytest.mark.parametrize(
    ("part", "change", "cause"),
    [
        ("mag", remade(lambda v: v[..., :-1]), "33 x 36 x 30 voxels against"),
        ("phase", remade(matrix=nib.affines.from_matvec(np.eye(3), (0, 0, 1))), "another position"),
        ("phase", remade(lambda v: np.stack([v, v], -1)), "fourth axis"),
        ("phase", remade(lambda v: v[..., :1]), "not a volume"),
        ("phase", remade(lambda v: v.astype("c8")), "not real numbers"),
        ("phase", remade(lambda v: 0 * v), "same everywhere"),
        ("phase", remade(lambda v: CLEAN.magnitude[1]), "holds a magnitude"),
        ("mag", remade(lambda v: 0 * v), "empty"),
        ("mag", remade(lambda v: CLEAN.phase[1]), "swapped"),
        ("mag", no_orientation, "neither a qform nor an sform"),
        ("mag", remade(matrix=np.eye(4) + 0.3 * np.eye(4, k=1)), "right angles"),
    ],
)
def test_unusable_images_are_refused_by_name(tmp_path, part, change, cause):
    path = only(CLEAN.write(tmp_path), f"*echo-2_part-{part}*.gz")
    nib.save(change(nib.load(path)), path)
    with pytest.raises(BidsQsmError, match=f"echo-2_part-{part}.*{cause}"):
        read_dataset(tmp_path)


def test_echoes_on_different_scales_are_refused(tmp_path):
    phase = CLEAN.phase * np.array([1000, 1000, 1], "f4")[:, None, None, None]
    with pytest.raises(BidsQsmError, match=r"echo-3_part-phase.*another scale"):
        read_dataset(with_phase(tmp_path, phase))


def test_an_unknown_scale_is_refused_unless_the_sidecar_says_radians(tmp_path):
    ramp = np.broadcast_to(np.linspace(0, 20, 31, dtype="f4"), CLEAN.phase.shape)
    with pytest.raises(BidsQsmError, match="scale is unknown"):
        read_dataset(with_phase(tmp_path, ramp))
    edit_sidecars(tmp_path, lambda content: content.update(Units="rad"))
    assert wrap(read_dataset(tmp_path).phase_rad - torch.tensor(ramp)).abs().max() < 1e-4


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[:20000],
        lambda b: b"",
        lambda b: b"/annex/objects/x",
        lambda b: b[:9000] + bytes(50) + b[9050:],
    ],
)
def test_damaged_files_are_refused_by_name(tmp_path, damage):
    path = only(CLEAN.write(tmp_path), "*echo-2_part-phase*.gz")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(BidsQsmError, match=r"echo-2_part-phase.*readable NIfTI"):
        read_dataset(tmp_path)


def test_content_that_datalad_has_not_fetched(tmp_path):
    path = only(CLEAN.write(tmp_path), "*echo-2_part-phase*.gz")
    path.unlink()
    path.symlink_to(tmp_path / ".git" / "annex" / "absent")
    with pytest.raises(BidsQsmError, match="datalad get"):
        read_dataset(tmp_path)


@pytest.mark.parametrize(("side", "cause"), [(30000, "the limit is"), (700, "too short")])
def test_a_huge_header_is_refused_without_reading(tmp_path, side, cause):
    header = nib.Nifti1Image(CLEAN.phase[0], CLEAN.affine).header
    header.set_data_shape((side,) * 3)
    (tmp_path / "huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(2000)))
    with pytest.raises(BidsQsmError, match=cause):
        open_image(tmp_path / "huge.nii.gz")
