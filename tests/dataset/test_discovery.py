import json
import shutil

import pytest

from bids_qsm import BidsQsmError
from bids_qsm.dataset.scans import sidecars
from bids_qsm.dataset.scans.discovery import find_scans
from bids_qsm.dataset.scans.selection import Selection, read_selection
from tests.support import edit_sidecars, the_scan

TIMES_S = [0.004, 0.009]


def touch(
    root,
    stem="sub-01/anat/sub-01_echo-{echo}_part-{part}_MEGRE",
    parts=("mag", "phase"),
    times_s=TIMES_S,
    **metadata,
):
    for echo, time_s in enumerate(times_s, 1):
        for part in parts:
            path = root / f"{stem.format(echo=echo, part=part)}.nii.gz"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            content = {"EchoTime": time_s, "MagneticFieldStrength": 3} | metadata
            path.with_suffix("").with_suffix(".json").write_text(json.dumps(content))
    return root


def names(root, selection=None):
    return [scan.name for scan in find_scans(root, selection or Selection()).scans]


@pytest.mark.parametrize(
    ("stem", "name"),
    [
        ("sub-01/anat/sub-01_echo-{echo}_part-{part}_T2starw", "sub-01"),
        ("sub-01/swi/sub-01_part-{part}_echo-{echo}_GRE", "sub-01"),
        ("sub-01/anat/sub-01_echo-0{echo}_part-{part}_T1w", "sub-01"),
        (
            "sub-01/ses-a/anat/sub-01_ses-a_acq-q_run-02_echo-{echo}_part-{part}_MEGRE",
            "sub-01_ses-a_acq-q_run-02",
        ),
        ("sub-01/anat/sub-01_site-x_echo-{echo}_part-{part}_MEGRE", "sub-01_site-x"),
        ("sub-01/anat/sub-01_echo-{echo}_part-{part}_desc-raw_MEGRE", "sub-01_acq-raw"),
    ],
)
def test_names(tmp_path, stem, name):
    scan = the_scan(touch(tmp_path / "sub-99_run-7", stem))
    assert (scan.name, [echo.time_s for echo in scan.echoes]) == (name, TIMES_S)


def test_one_echo_and_a_magnitude_without_part(tmp_path):
    touch(tmp_path, "sub-01/anat/sub-01_part-phase_T2starw", ["phase"], [0.02])
    (echo,) = the_scan(touch(tmp_path, "sub-01/anat/sub-01_T2starw", ["mag"], [0.02])).echoes
    assert echo.parts["mag"].name == "sub-01_T2starw.nii.gz"


def test_clutter_links_and_other_folders_change_nothing(tmp_path):
    anat = touch(tmp_path / "bids") / "sub-01" / "anat"
    stem = "sub-01_echo-1_part-phase_MEGRE"
    for name in (
        ".DS_Store",
        f"._{stem}.nii.gz",
        f"._{stem}.json",
        f"{stem} (copy).nii.gz",
        f"{stem}.json~",
        "Thumbs.db",
    ):
        (anat / name).write_bytes(b"\x00\x05\x16\x07")
    touch(tmp_path / "bids", "sub-01/fmap/sub-01_echo-{echo}_part-{part}_MEGRE")
    touch(tmp_path / "bids" / "derivatives" / "other")
    for path in list(anat.glob("sub-01_echo-2*")):
        path.symlink_to(path.rename(tmp_path / f"SHA256-{path.name}"))
    scan = the_scan(tmp_path / "bids")
    assert [path.parent for path in scan.paths] == [anat] * 4


def test_scans_that_differ_only_in_suffix_do_not_share_outputs(tmp_path):
    touch(touch(tmp_path), "sub-01/anat/sub-01_echo-{echo}_part-{part}_T2starw")
    assert names(tmp_path) == ["sub-01_acq-anatMEGRE", "sub-01_acq-anatT2starw"]


def test_combined_and_plain_images_are_preferred_and_counted_once(tmp_path):
    for entity in ("", "coil-10_", "rec-norm_"):
        touch(tmp_path, f"sub-01/anat/sub-01_{entity}echo-{{echo}}_part-{{part}}_MEGRE")
    assert names(tmp_path) == ["sub-01"]
    assert names(tmp_path, Selection(gre={"reconstruction": "norm"})) == ["sub-01_rec-norm"]


def test_inheritance_and_overriding(tmp_path):
    edit_sidecars(touch(tmp_path), dict.clear)
    (tmp_path / "MEGRE.json").write_text('{"MagneticFieldStrength": 1.5, "Manufacturer": "GE"}')
    (tmp_path / "sub-01" / "sub-01_MEGRE.json").write_text('{"MagneticFieldStrength": 7}')
    for echo, time_s in enumerate(TIMES_S, 1):
        (tmp_path / f"echo-0{echo}_MEGRE.json").write_text(json.dumps({"EchoTime": time_s}))
    scan = the_scan(tmp_path)
    assert (scan.field_strength_t, [echo.time_s for echo in scan.echoes]) == (7, TIMES_S)
    assert sidecars.vendor_phase_sign(scan.metadata) == -1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_sidecar_encodings(tmp_path, encoding):
    for path in touch(tmp_path).rglob("*.json"):
        path.write_text(
            path.read_text().replace("{", '{\r\n"InstitutionName": "Zürich",'), encoding
        )
    assert the_scan(tmp_path).metadata["InstitutionName"] == "Zürich"


@pytest.mark.parametrize(
    "times", [[4, 9], ["0.004", "0.009"], ["4 ms", "9ms"], [[0.004], [0.009]], ["0,004", "9e-3"]]
)
def test_echo_times_as_people_write_them(tmp_path, times):
    assert [echo.time_s for echo in the_scan(touch(tmp_path, times_s=times)).echoes] == TIMES_S


@pytest.mark.parametrize(
    ("metadata", "tesla"),
    [
        ({"ImagingFrequency": 123.2}, 2.8935),
        ({"ImagingFrequency": 123.2e6}, 2.8935),
        ({"ImagingFrequency": 0}, 3),
        ({"MagneticFieldStrength": "7T"}, 7),
        ({"MagneticFieldStrength": 15000, "ImagingFrequency": 63.87}, 1.5),
    ],
)
def test_field_strength(tmp_path, metadata, tesla):
    assert the_scan(touch(tmp_path, **metadata)).field_strength_t == pytest.approx(tesla, abs=1e-3)


def test_the_option_fills_in_a_field_strength_and_never_overrides_one(tmp_path):
    assert (
        the_scan(touch(tmp_path, MagneticFieldStrength=None), field_strength_t=7).field_strength_t
        == 7
    )
    scan = the_scan(touch(tmp_path), field_strength_t=7)
    assert scan.field_strength_t == 3
    assert "was not used" in scan.warnings[0]


@pytest.mark.parametrize(
    ("maker", "sign"),
    [
        ("GE", -1),
        ("GE MEDICAL SYSTEMS", -1),
        ("General Electric", -1),
        ("Siemens", 1),
        ("Generic", 1),
    ],
)
def test_vendor_signs(maker, sign):
    assert sidecars.vendor_phase_sign({"Manufacturer": maker}) == sign


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parts": ["mag"]}, "no gradient-echo phase"),
        ({"parts": ["phase"]}, "no magnitude"),
        ({"EchoTime": None}, "no sidecar gives its EchoTime"),
        ({"EchoTime": 0.005}, "EchoTime of 0.005 s is also"),
        ({"EchoTime": [0.004, "late"]}, "not one positive number"),
        ({"EchoTime": True}, "not one positive number"),
        ({"times_s": [4000, 9000]}, "not that of a gradient echo"),
        ({"times_s": [0.001 * n for n in range(1, 70)]}, "limit is 64"),
        ({"MagneticFieldStrength": None}, "--field-strength"),
        ({"MagneticFieldStrength": 3000}, "in tesla"),
        ({"ImagingFrequency": 297.2}, "means 6.98 T"),
        ({"SeriesDescription": "FILT_PHA: SWAN"}, "high-pass filtered"),
        ({"Padding": "x" * 9_000_000}, "larger than the limit"),
        ({"stem": "sub-01/anat/sub-01_coil-1_echo-{echo}_part-{part}_MEGRE"}, "single-coil"),
        ({"stem": "sub-01/anat/sub-02_echo-{echo}_part-{part}_MEGRE"}, "another subject"),
    ],
)
def test_refusals_name_the_cause(tmp_path, options, cause):
    with pytest.raises(BidsQsmError, match=cause):
        the_scan(touch(tmp_path, **options))


@pytest.mark.parametrize(
    ("clocks", "expected", "warning"),
    [
        (("10:01:02.0", "10:01:02.1"), ["sub-01"], "were joined"),
        ((None, None), ["sub-01_run-1", "sub-01_run-2"], "sub-01_echo-1_part-phase_MEGRE"),
        (("10:01:02.0", "10:07:30.0"), ["sub-01_run-1", "sub-01_run-2"], None),
    ],
)
def test_echoes_named_as_runs(tmp_path, clocks, expected, warning):
    for run, (time_s, clock) in enumerate(zip(TIMES_S, clocks, strict=True), 1):
        stem = f"sub-01/anat/sub-01_run-{run}_part-{{part}}_MEGRE"
        touch(tmp_path, stem, times_s=[time_s], AcquisitionTime=clock)
    scans = find_scans(tmp_path, Selection()).scans
    assert [scan.name for scan in scans] == expected
    assert warning in scans[0].warnings[0] if warning else not scans[0].warnings


def test_2d_scans_and_echoes_without_phase_get_warnings(tmp_path):
    touch(touch(tmp_path, parts=["mag"], times_s=[*TIMES_S, 0.02]), MRAcquisitionType="2D")
    assert [warning[:12] for warning in the_scan(tmp_path).warnings] == [
        "Only 2 of 3 ",
        "This is a 2D",
    ]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"gre": {"acquisition": "a"}}, ["sub-01_acq-a_run-01"]),
        ({"gre": {"acq": None}, "bold": {"task": "rest"}}, ["sub-01_run-02"]),
        ({"MEGRE": {"run": [2], "part": "phase"}}, ["sub-01_run-02"]),
        ({"acq": "*", "suffix": "MEGRE"}, ["sub-01_acq-a_run-01"]),
    ],
)
def test_filter_files(tmp_path, query, expected):
    for entities in ("acq-a_run-01", "run-02"):
        touch(tmp_path, f"sub-01/anat/sub-01_{entities}_echo-{{echo}}_part-{{part}}_MEGRE")
    (tmp_path / "filter.json").write_text(json.dumps(query), "utf-16")
    assert names(tmp_path, read_selection((), (), tmp_path / "filter.json")) == expected


def test_a_misspelt_query_is_not_ignored(tmp_path):
    (tmp_path / "filter.json").write_text('{"gree": {"run": 1}}')
    with pytest.raises(BidsQsmError, match='"gree" is not a query'):
        read_selection((), (), tmp_path / "filter.json")


def test_labels_select_and_any_t1w_of_the_subject_is_found(tmp_path):
    for subject, session in (("01", "a"), ("01", "b"), ("010", "b")):
        touch(
            tmp_path,
            f"sub-{subject}/ses-{session}/anat/sub-{subject}_ses-{session}_echo-{{echo}}_part-{{part}}_MEGRE",
        )
    touch(tmp_path, "sub-01/ses-a/anat/sub-01_ses-a_acq-mprage_run-3_T1w", ["mag"], [0.002])
    (scan,) = find_scans(tmp_path, Selection(("01",), ("b",))).scans
    assert (scan.name, scan.others.t1ws[0].name) == (
        "sub-01_ses-b",
        "sub-01_ses-a_acq-mprage_run-3_T1w.nii.gz",
    )


def test_every_real_set_up_gives_one_scan(shared, tmp_path):
    found = {}
    for source in (shared / "real" / "sidecars").iterdir():
        for file in source.glob("*.json"):
            folder = tmp_path.joinpath(
                source.name, *file.name.split("_")[:2], "swi" if "_GRE" in file.name else "anat"
            )
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / file.name)
            (folder / file.name).with_suffix(".nii.gz").touch()
        if source.is_dir():
            findings = find_scans(tmp_path / source.name, Selection())
            assert not any(
                "coil-" in p.name or "rec-" in p.name for scan in findings.scans for p in scan.paths
            )
            found[source.name] = [len(scan.echoes) for scan in findings.scans] + [
                "filtered" in str(r.error) for r in findings.refusals
            ]
    assert found.pop("GE-DISCOVERYMR750-DV24-NOT3GEM")[0] is True
    assert found.pop("GE-SIGNAPremier-RX29-NOT4GEP") == found.pop("Siemens-Prisma-E11-PAFIN") == [4]
    assert all(echoes == [2] for echoes in found.values())
