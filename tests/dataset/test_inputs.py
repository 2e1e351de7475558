"""The one finder, on the folders of other tools; and the table that overrules it."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.inputs.folders import Folder
from bids_qsm.dataset.inputs.resolution import Resolver
from bids_qsm.dataset.inputs.roles import LABELS, LESIONS, MASK, R2_MAP
from bids_qsm.dataset.inputs.table import InputTable, format_inputs
from bids_qsm.dataset.labels.lesion_masks import lesion_values, number_lesions
from bids_qsm.dataset.scans.scan import OtherImages
from bids_qsm.dataset.text.identifiers import ScanIndex
from bids_qsm.errors import BidsQsmError
from tests.support import ball, coordinates, save

SHAPE, VOXEL_MM = (40, 44, 36), (4, 4, 4)
GRIDS = {
    name: nib.affines.from_matvec(4 * np.eye(3), (0, 0, 20 * number))
    for number, name in enumerate(("scan", "T1w", "FLAIR"))
}
GRIDS["scan"][0, 0] = 3


def body(radius_mm, centre=(0, 0, 0)):
    return ball(SHAPE, radius_mm, centre, VOXEL_MM).numpy()


BRAIN, FIRST, SECOND = body(65), body(12, (-30, 20, 10)), body(9, (25, -20, 0))
PLAQUES, IS_LEFT = FIRST | SECOND, coordinates(SHAPE)[0].numpy() < 0
HIPPOCAMPI = body(10, (-28, 0, -20)) | body(10, (28, 0, -20))
IMAGE = BRAIN * np.random.default_rng(0).uniform(300, 900, SHAPE)
PROBABILITY = ndimage.gaussian_filter(1.0 * PLAQUES, 0.5)
ASEG = np.where(body(15), np.where(IS_LEFT, 12, 51), np.where(IS_LEFT, 2, 41)) * BRAIN


def write(top, files, grid="FLAIR"):
    for name, volume in files.items():
        path = top / (name if name.endswith(".mgz") else f"{name}.nii.gz")
        save(path, np.asarray(volume, "f4"), GRIDS[grid])


def resolver(top, entities=None, cells=None, **options):
    entities, raw = entities or {"sub": "01"}, top.parent / "raw"
    name = "_".join(f"{key}-{value}" for key, value in entities.items())
    paths = {kind: save(raw / f"{name}_{kind}.nii", IMAGE, grid) for kind, grid in GRIDS.items()}
    others = OtherImages((paths["T1w"],), (paths["FLAIR"],), has_other_visits="ses" in entities)
    folders = dict.fromkeys((MASK, LABELS, LESIONS, R2_MAP), Folder(top))
    options = {"grid_path": paths["scan"], "others": others} | options
    return Resolver(entities, "iqsm", folders, cells or {}, **options)


@pytest.fixture
def top(tmp_path):
    (tmp_path / "tool").mkdir()
    return tmp_path / "tool"


# The first of each folder's files is the one to take.
LESION_FOLDERS = {
    "BIDS": {"anat/sub-01_label-lesion_mask": PLAQUES, "anat/sub-01_desc-brain_mask": BRAIN},
    "LST-AI": {
        "space-flair_seg-lst": PLAQUES,
        "space-flair_desc-annotated_seg-lst": 1 * FIRST + 3 * SECOND,
    },
    "LST": {"bles_0.5_lpa_mFLAIR": PLAQUES, "ples_lpa_mFLAIR": PROBABILITY, "mFLAIR": IMAGE},
    "SAMSEG": {
        "seg.mgz": np.where(PLAQUES, 99, ASEG),
        "mode01_bias_corrected.mgz": IMAGE,
        "posteriors/Lesions.mgz": PROBABILITY,
    },
    "WMH-SynthSeg": {"flair_seg": np.where(PLAQUES, 77, ASEG)},
    "BIANCA": {"output": PROBABILITY, "T1_bianca_mask": body(40), "T1_ventmask": body(12)},
    "TrUE-Net": {"Predicted_probmap_truenet_sub-01": PROBABILITY, "T1_brain": IMAGE},
    "drawn": {"roi": PLAQUES, "mask": BRAIN, "flair": IMAGE, "hipp_mask": HIPPOCAMPI},
    "filled": {"wmh": PLAQUES, "wmh_prob": PROBABILITY, "T1_lesion_filled": IMAGE},
}


@pytest.mark.parametrize("tool", LESION_FOLDERS)
def test_each_tools_lesions_are_found_and_read(top, tool):
    write(top / "sub-01", LESION_FOLDERS[tool])
    place = resolver(top).lesions().place
    assert next(iter(LESION_FOLDERS[tool])) in place.path.as_posix()
    assert "flair" in place.anchor.name.lower()
    assert ((lesion_values(open_image(place.path)).values > 0) != PLAQUES).sum() < 10


@pytest.mark.parametrize(
    ("name", "volume", "why"),
    [
        ("T1_biascorr_bianca_mask", body(40), "search area"),
        ("sub-stroke04_mask", BRAIN, "whole brain"),
        ("sub-stroke04_label-hippocampus_mask", FIRST, "healthy structure"),
        ("sub-stroke04_label-HC_mask", HIPPOCAMPI, "healthy structure"),
        ("sub-stroke04_synthseg", ASEG, "without a label for lesions"),
        ("lesions_to_MNI", PLAQUES, "template's space"),
        ("sub-stroke04_desc-nonlesionWM_mask", FIRST, "apart from the lesions"),
        ("perilesional_mask", FIRST, "apart from the lesions"),
        ("sub-stroke04_label-L_desc-hippocampus_mask", FIRST, "healthy structure"),
    ],
)
def test_what_is_no_lesion_is_passed_over_with_its_reason(top, name, volume, why):
    write(top / "sub-stroke04", {name: volume})
    own = resolver(top, {"sub": "stroke04"})
    assert own.lesions() is None
    assert why in own.notes[0]


def test_a_choice_is_left_to_the_user_and_a_misnamed_file_is_refused(top):
    write(top, {"sub-01/first": FIRST, "sub-01/second": SECOND, "sub-02/lesions": BRAIN})
    with pytest.raises(BidsQsmError, match=r"first\.nii\.gz or .*second\.nii\.gz.*--inputs"):
        resolver(top).lesions()
    with pytest.raises(BidsQsmError, match="no mask of lesions"):
        resolver(top, {"sub": "02"}).lesions()


def test_a_side_is_no_lesion_and_a_corrected_mask_comes_before_a_tools(top):
    write(top, {"sub-01_label-L_mask": FIRST, "sub-01_label-R_mask": SECOND})
    assert resolver(top).lesions() is None
    write(top / "sub-01", {"ples_lpa": PROBABILITY, "sub-01_desc-manual_label-lesion_mask": FIRST})
    own = resolver(top)
    assert "manual" in own.lesions().place.path.name
    assert "ples_lpa.nii.gz was passed over" in own.notes[0]


def test_a_masks_grid_is_held_against_its_anchor(top):
    write(top, {"sub-01_lesions": PLAQUES}, grid="T1w")
    cells = {"lesions_drawn_on": (top.parent / "raw" / "sub-01_FLAIR.nii",)}
    with pytest.raises(BidsQsmError, match=r"has the grid of sub-01_T1w"):
        resolver(top, cells=cells).lesions()
    for subject, shape in (("02", (79, 95, 79)), ("03", (80, 95, 79))):
        save(top / f"wsub-{subject}_lesion.nii", ball(shape, 4).byte(), np.diag([-2, 2, 2, 1]))
    with pytest.raises(BidsQsmError, match="template's grid"):
        resolver(top, {"sub": "02"}).lesions()
    own = resolver(top, {"sub": "03"})
    assert own.lesions()
    assert "none of this person's images" in own.notes[0]


def test_a_visits_plain_folder_counts_and_near_misses_are_named(top):
    write(top, {"sub-01/pre/lesion": FIRST, "sub-01/post/lesion": SECOND, "sub-1_lesion": FIRST})
    (top / "sub-01" / "drawn.seg.nrrd").touch()
    own = resolver(top, {"sub": "01", "ses": "post"})
    assert own.lesions().place.path.parent.name == "post"
    assert [note.split()[0] for note in own.notes] == ["sub-1_lesion.nii.gz", "drawn.seg.nrrd"]


def test_a_lesion_label_picks_from_any_file_of_labels(top):
    write(top, {"01/mri/aseg.mgz": np.where(FIRST, 500, ASEG), "01/mri/wm.mgz": BRAIN})
    assert resolver(top).lesions() is None
    image = open_image(resolver(top, lesion_labels=(500,)).lesions().place.path)
    np.testing.assert_array_equal(lesion_values(image, [500]).values > 0, FIRST)
    assert "no label 501" in lesion_values(image, [500, 501]).notes[0]


TOUCHING = FIRST * (1 + 2 * (coordinates(SHAPE)[1].numpy() // 2 % 6).clip(0, 5)) + 20 * SECOND


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (1.0 * PLAQUES, [1, 1]),
        (255.0 * PLAQUES, [255, 255]),
        (7.0 * FIRST + 2 * SECOND, [7, 2]),
        (0.9 * PLAQUES + 0.1 * np.random.default_rng(0).random(SHAPE), [1, 1]),
        (np.rint(PLAQUES * np.random.default_rng(0).uniform(130, 255, SHAPE)), [1, 1]),
        (ndimage.shift(1.0 * PLAQUES, (0.3, 0, 0)), [1, 1]),
        (ndimage.shift(100.0 * PLAQUES, (0.3, 0, 0)), [1, 1]),
        (TOUCHING, None),
    ],
)
def test_masks_are_binary_numbered_resampled_or_probabilities(tmp_path, values, labels):
    image = open_image(save(tmp_path / "mask.nii", values.astype("f4"), np.eye(4)))
    numbers, found = number_lesions(lesion_values(image).values, image.affine)
    assert sorted(found) == sorted(labels or set(TOUCHING[PLAQUES]))
    np.testing.assert_array_equal(numbers.data > 0, PLAQUES)


def test_a_probability_with_a_saturated_core_is_not_taken_for_numbers(tmp_path):
    values = np.rint(255 * ndimage.gaussian_filter(1.0 * BRAIN, 0.6))
    read = lesion_values(open_image(save(tmp_path / "mask.nii", values, np.eye(4))))
    np.testing.assert_array_equal(read.values, values > 127)


def test_a_faint_probability_does_not_give_zero_in_silence(tmp_path):
    image = open_image(save(tmp_path / "mask.nii", 0.4 * PROBABILITY, np.eye(4)))
    assert "highest probability is 0.4" in lesion_values(image).notes[0]


@pytest.mark.parametrize(
    ("name", "grid", "anchor"),
    [
        ("ples_lga_0.3_rmsub-01_FLAIR", "T1w", "T1w"),
        ("sub-01_space-FLAIR_label-lesion_mask", "T1w", "T1w"),
        ("sub-01_label-lesion_mask", "FLAIR", "FLAIR"),
        ("sub-01_label-lesion_mask", "scan", None),
    ],
)
def test_the_grid_says_what_was_drawn_on(top, name, grid, anchor):
    write(top, {name: PLAQUES}, grid)
    place = resolver(top).lesions().place
    assert (place.anchor and place.anchor.stem[7:], place.on_grid) == (anchor, anchor is None)


@pytest.mark.parametrize(("name", "anchor"), [("space-T2w_", "T2w"), ("", "T1w")])
def test_of_two_images_on_one_grid_the_name_says_which(top, name, anchor):
    write(top, {f"sub-01_{name}synthseg": ASEG, "sub-01_T2w": IMAGE}, "T1w")
    (labels,) = resolver(top).labels()
    assert (anchor in labels.place.anchor.name, bool(labels.place.rival)) == (True, not name)


def test_what_was_drawn_on_another_scan_follows_that_scan(top):
    write(top, {"sub-01_run-1_label-lesion_mask": PLAQUES}, "scan")
    first = save(top.parent / "sub-01_run-1_part-mag_MEGRE.nii", IMAGE, GRIDS["scan"])
    others = OtherImages(magnitudes=(first,))
    places = [resolver(top, {"sub": "01", "run": n}, others=others).lesions().place for n in "12"]
    assert [place.anchor for place in places] == [None, first]


def test_the_longitudinal_stream_and_the_scans_own_space_come_first(top):
    folders = ("sub-01_ses-1", "sub-01_ses-1.long.sub-01_base", "sub-01_base", "sub-01_ses-2")
    write(top, {f"{folder}/mri/{n}.mgz": ASEG for folder in folders for n in ("aseg", "orig")})
    write(top, {"sub-01/ses-1/anat/sub-01_ses-1_space-orig_dseg": ASEG}, "T1w")
    write(top, {"sub-01/ses-1/anat/sub-01_ses-1_space-qsm_dseg": ASEG}, "scan")
    own = resolver(top, {"sub": "01", "ses": "1"})
    (aseg,) = own.labels()
    assert aseg.file.path.parents[1].name == aseg.place.anchor.parents[1].name == folders[1]
    for folder in folders:
        (top / folder / "mri/aseg.mgz").unlink()
    (qsmxt,) = resolver(top, own.entities).labels()
    assert ("space-qsm" in qsmxt.file.path.name, qsmxt.place.on_grid) == (True, True)


@pytest.mark.parametrize("atlas", ["DGM", "wholebrain"])
def test_one_runs_edited_labels_are_not_anothers(top, atlas):
    labels = ASEG if atlas == "wholebrain" else FIRST
    write(top, {f"sub-01/anat/sub-01_run-1_atlas-{atlas}_desc-iqsm_dseg": labels}, "scan")
    assert [len(resolver(top, {"sub": "01", "run": n}).labels()) for n in "12"] == [1, 0]


@pytest.mark.parametrize(
    ("folders", "session", "chosen", "said"),
    [
        (("sub-01_tp1", "sub-01_tp2"), "tp2", "sub-01_tp2", None),
        (("sub-01_tp1", "sub-01_tp2"), "02", "sub-01_tp2", "by its number"),
        (("sub-01_tp1",), "late", "sub-01_tp1", "of the visit tp1"),
        (("sub-01_ses-1",), "2", "sub-01_ses-1", "of the visit 1"),
        (("sub-01", "sub-01_ses-1"), "2", "sub-01", "names no visit"),
    ],
)
def test_another_visits_files_are_never_used_in_silence(top, folders, session, chosen, said):
    for folder in folders:
        write(top / folder / "mri", {"aseg.mgz": ASEG, "lesion_mask": PLAQUES})
    own = resolver(top, {"sub": "01", "ses": session})
    for place in (own.labels()[0].place, own.lesions().place):
        assert place.path.parents[1].name == chosen
    assert [said in note for note in own.notes] == ([True, True] if said else [])


@pytest.mark.parametrize(
    "files",
    [
        {"anat/sub-01_desc-brain_mask": BRAIN, "func/sub-01_task-a_desc-brain_mask": BRAIN},
        {"anat/sub-01_desc-bet_mask": BRAIN, "anat/sub-01_label-WM_mask": body(50)},
        {"mri/brainmask.mgz": IMAGE, "mri/T1.mgz": IMAGE},
        {"Sepia_mask_brain": BRAIN, "Sepia_mask_QSM": body(60), "Sepia_mask_localfield": BRAIN},
        {"bet": BRAIN, "head": IMAGE, "shell": BRAIN & ~body(60), "spot": FIRST},
    ],
)
def test_each_tools_brain_mask_is_found(top, files):
    write(top / "sub-01", files, "T1w")
    assert next(iter(files)) in resolver(top).mask().path.as_posix()


def test_the_table_overrules_the_finder_and_reads_back_what_was_resolved(top):
    write(top, {"sub-01/first": FIRST, "sub-01/second": SECOND, "sub-01/mask": BRAIN}, "T1w")
    (top / "inputs.csv").write_text(
        "Subject,Session,Lesions,lesions drawn on,t1w,site\n"
        "1,,sub-01/first.nii.gz,../raw/sub-01_ses-02_T1w.nii,none,A\n"
        "01,ses-2,sub-01/second.nii.gz,,,\n"
        "07,,sub-07/first.nii.gz,,,\n"
    )
    entities, table = {"sub": "01", "ses": "02"}, InputTable(top / "inputs.csv")
    (cells,) = table.by_scan(ScanIndex([entities])).values()
    assert ["site" in table.notes[0], "sub-07" in table.notes[1]] == [True, True]

    def resolved(own):
        return own.t1w(), own.mask(), own.lesions()

    t1w, mask, lesions = resolved(first := resolver(top, entities, cells))
    assert (t1w, mask.path.name, lesions.place.path.name) == (None, "mask.nii.gz", "second.nii.gz")
    assert lesions.place.anchor.name.endswith("T1w.nii")
    (top / "written.tsv").write_text(format_inputs([(entities, first.chosen)]))
    (cells,) = InputTable(top / "written.tsv").by_scan(ScanIndex([entities])).values()
    assert resolved(resolver(top, entities, cells)) == (t1w, mask, lesions)
