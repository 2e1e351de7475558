"""Lesions and foci, from two visits' maps to the reader's verdicts and the model."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_qsm.cli.tools import main
from bids_qsm.dataset.text.tables import parse_number
from tests.support import ball, only, read_tsv, region_rows, run_app, save, sidecar, voxels

pytestmark = pytest.mark.usefixtures("remembered_stages")

LEFT, RIGHT, FRONT, BLEED, LATER_BLEED = (
    (-13, 0, 12),
    (13, 0, 12),
    (11, 17, 4),
    (-12, -20, 8),
    (14, -22, 6),
)
MOVED = nib.affines.from_matvec(Rotation.from_euler("xz", (6, 4), True).as_matrix(), (5, -8, 6))


def imported(top, *options):
    words = ("import", top / "maps", top / "out", "--name", "other", "--atlas", "none")
    return main(list(map(str, (*words, "--lesions", top / "masks", "--microbleeds", *options))))


@pytest.fixture(scope="module")
def followed(scan, once, tmp_path_factory):
    """The sessions' labels sort the wrong way round. The lesions' order by size changes too."""

    def make():
        top = tmp_path_factory.mktemp("visits")
        for session, motion, lesions, bleeds in (
            ("pre", np.eye(4), {LEFT: 3, RIGHT: 2, FRONT: 1.5}, [BLEED]),
            ("post", MOVED, {LEFT: 3, RIGHT: 4}, [BLEED, LATER_BLEED]),
        ):
            shape, name = scan.brain.shape, f"sub-01_ses-{session}"
            drawn = sum(ball(shape, radius, centre) for centre, radius in lesions.items())
            chi = scan.chi_ppm + 0.03 * drawn + sum(ball(shape, 1, centre) for centre in bleeds)
            save(top / f"maps/{name}_Chimap.nii", chi * scan.brain, motion @ scan.affine)
            save(top / f"masks/{name}_lesions.nii", drawn.byte(), motion @ scan.affine)
        assert imported(top, "--output-spaces", "MNI152NLin2009cAsym:res-2") == 0
        return top

    return once("followed", make)


def later(top, suffix):
    return read_tsv(only(top / "out" / "sub-01" / "ses-post", f"*_{suffix}.tsv"))


def test_lesions_and_foci_keep_their_identities(followed):
    changes = [
        (row["lesion"], row["lesion_id"], row["change"]) for row in later(followed, "lesions")
    ]
    assert changes == [("1", "2", "enlarged"), ("2", "1", "stable"), ("n/a", "3", "gone")]
    bleeds = [r for r in later(followed, "foci") if (parse_number(r["peak_ppm"]) or 0) > 0.8]
    assert {row["hemisphere"]: row["change"] for row in bleeds} == {"L": "stable", "R": "new"}
    assert voxels(only(followed / "out/sub-01/ses-pre", "*space-MNI*lesions.nii.gz")).sum() > 100


def test_a_rerun_changes_nothing_and_another_person_is_not_followed(
    followed, scan, tmp_path, capsys
):
    top = shutil.copytree(followed, tmp_path / "copy")
    files = {path: path.read_bytes() for path in (top / "out/sub-01").rglob("*.*")}
    assert imported(top, "--output-spaces", "MNI152NLin2009cAsym:res-2") == 0
    assert "2 up to date" in capsys.readouterr().out
    assert files == {path: path.read_bytes() for path in files}

    other = (scan.chi_ppm.flip(2) + 1e-3) * scan.brain
    save(top / "maps/sub-01_ses-post_Chimap.nii", other, MOVED @ scan.affine)
    assert imported(top) == 0
    assert "not followed" in " ".join(sidecar(top / "out/sub-01/ses-post")["Warnings"])
    assert [(row["lesion_id"], row["change"]) for row in later(top, "lesions")] == [
        ("4", "n/a"),
        ("5", "n/a"),
    ]


def test_a_mask_of_one_visit_follows_the_head_and_the_days_order_the_visits(followed, tmp_path):
    top = shutil.copytree(followed, tmp_path / "copy")
    (top / "masks/sub-01_ses-post_lesions.nii").unlink()
    (top / "maps/sub-01").mkdir()
    days = "session_id\tdays_since_first_visit\nses-pre\t90\nses-post\t0\n"
    (top / "maps/sub-01/sub-01_sessions.tsv").write_text(days)
    assert run_app(top / "maps", top / "out", level="group") == 0
    assert "since a visit that came later" in (top / "out/group.html").read_text()
    assert imported(top) == 0
    rows = read_tsv(only(top / "out/sub-01/ses-pre", "*_lesions.tsv"))
    assert [(row["change"], row["since"]) for row in rows] == [("stable", "ses-post")] * 3


def test_the_verdict_on_a_focus_holds_at_every_visit(followed, tmp_path):
    top = shutil.copytree(followed, tmp_path / "copy")
    first = read_tsv(only(top / "out/sub-01/ses-pre", "*_foci.tsv"))[0]
    finding = "focus {x_mm} {y_mm} {z_mm}".format(**first)
    (table := top / "qc.tsv").write_text(f"scan\tfinding\nsub-01_ses-pre\t{finding}\n")
    assert run_app(top / "maps", top / "out", "--exclude", table, level="group") == 0
    rows = read_tsv(top / "out/group/desc-other_foci.tsv")
    assert [row["counted"] for row in rows if row["focus_id"] == first["focus_id"]] == ["no"] * 2


def test_the_verdicts_of_the_page_correct_the_counts(followed, tmp_path, visit):
    top = shutil.copytree(followed, tmp_path / "copy")
    out, table = top / "out", top / "verdicts.tsv"

    def counts(*options):
        assert run_app(top / "maps", out, *options, level="group") == 0
        stats = (
            read_tsv(out / f"group/atlas-{a}_desc-other_stats.tsv") for a in ("foci", "lesions")
        )
        foci, lesions = ({r["region"]: r for r in own if "post" in r["scan"]} for own in stats)
        places = sum(int(foci[p]["n_microbleeds"]) for p in ("lobar", "deep", "infratentorial"))
        assert places == int(foci["brain"]["n_microbleeds"])
        return places, lesions["lesions"]["n_rims"]

    before, rims = counts()
    section = visit(out / "sub-01.html", "scan=sub-01_ses-post").locator(".scans > .view:visible")
    card = section.locator(".finding", has_text="Microbleed").first
    card.locator(".go").click()
    section.locator(".viewer[aria-busy=false]").wait_for()
    assert float(section.locator("output").inner_text().split()[0]) > 800
    card.get_by_text("Reject").click()
    section.locator("td .verdict").first.get_by_text("Confirm").click()
    with section.page.expect_download() as download:
        section.page.get_by_text("Save the verdicts").click()
    download.value.save_as(table)
    assert (rims, counts("--exclude", table)) == ("n/a", (before - 1, "1"))
    rows = read_tsv(out / "group" / "desc-other_lesions.tsv")
    assert [row["verdict"] for row in rows].count("accept") == 1
    assert len(rows) == 6
    assert {row["left_out"] for row in rows} == {"no"}


def test_many_lesions_of_one_person_are_not_many_people(followed, tmp_path):
    """People differ by far more than a person's lesions do, and the groups do not."""
    out, rng = tmp_path / "out", np.random.default_rng(0)
    rows = "".join(f"sub-0{n}\t{('MS', 'control')[n % 2]}\n" for n in range(1, 9))
    (tmp_path / "bids").mkdir()
    (tmp_path / "bids" / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
    means_ppm = rng.normal(0.02, 0.01, 8)
    for number, mean_ppm in enumerate(means_ppm, 1):
        for path in (followed / "out/sub-01/ses-pre").rglob("*.*"):
            copy = out / str(path.relative_to(followed / "out")).replace("sub-01", f"sub-0{number}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(path.read_bytes())
        record = only(out / f"sub-0{number}", "*pre_desc-other_Chimap.json")
        text = record.read_text().replace("sub-01/ses", f"sub-0{number}/ses")
        record.write_text(text.replace("anat/sub-01", f"anat/sub-0{number}"))
        values = "".join(f"{n}\t{mean_ppm + rng.normal(0, 1e-4)}\t9\n" for n in range(1, 21))
        only(record.parent, "*_lesions.tsv").write_text(
            f"lesion\tcontrast_ppm\tvolume_mm3\n{values}"
        )
    shutil.copytree(followed / "out/sub-01/figures", out / "sub-01/figures")
    assert run_app(tmp_path / "bids", out, "--model", "contrast_ppm ~ group", level="group") == 0
    row = region_rows(out / "group" / "atlas-lesions_desc-other_model.tsv")["lesions", "both"]
    patients, controls = means_ppm[1::2], means_ppm[::2]
    assert float(row["estimate"]) == pytest.approx(patients.mean() - controls.mean(), abs=1e-4)
    expected = np.sqrt((patients.var(ddof=1) + controls.var(ddof=1)) / 4)
    assert (float(row["se"]), float(row["df"])) == pytest.approx((expected, 6), rel=0.02)
