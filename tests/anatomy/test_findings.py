"""Rims, foci, and following both over visits."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from bids_qsm.anatomy.foci import find_foci
from bids_qsm.anatomy.focus_table import tabulate_foci
from bids_qsm.anatomy.lesion_filling import filled
from bids_qsm.anatomy.lesions import rim_counts
from bids_qsm.anatomy.rims import measure_rim
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.tracking import Body, Sighting, Tracker
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.grids.filters import smooth
from tests.support import ball, coordinates

SHAPE, ONE_MM = (32, 32, 32), (1, 1, 1)
X, Y, Z = coordinates(SHAPE)
PLAQUE = ball(SHAPE, 5)
SHELL = PLAQUE & ~ball(SHAPE, 3.7)
IRON = {
    "rim": SHELL,
    "two thirds": SHELL & (X + Y < 2.4),
    "a third": SHELL & (X + Y < -2.4),
    "bright": PLAQUE,
    "vein": 4 * (X**2 + Y**2 < 0.5),
    "plain": 0 * PLAQUE,
}


def plaque_ppm(kind):
    noise = torch.randn(SHAPE, generator=torch.Generator().manual_seed(0))
    return (smooth(0.02 * PLAQUE + 0.04 * IRON[kind], ONE_MM, 0.5) + 0.004 * noise).numpy()


@pytest.mark.parametrize("kind", IRON)
@pytest.mark.parametrize("mask_mm", [4.3, 6.5])
def test_a_rim_is_found_through_a_rough_mask_and_nothing_else_is_one(kind, mask_mm):
    rim = measure_rim(plaque_ppm(kind), ball(SHAPE, mask_mm, (0.6, 0, 0)).numpy(), ONE_MM, 0.004)
    assert rim.is_present == (kind in ("rim", "two thirds"))
    if share := {"rim": 1, "two thirds": 2 / 3, "a third": 1 / 3}.get(kind):
        assert rim.completeness == pytest.approx(share, abs=0.13)


def test_a_small_lesion_and_a_coarse_scan_are_not_judged():
    chi_ppm = plaque_ppm("rim")
    assert measure_rim(chi_ppm, ball(SHAPE, 1.5).numpy(), ONE_MM, 0) is None
    assert measure_rim(chi_ppm, PLAQUE.numpy(), (2, 2, 2), 0) is None
    assert measure_rim(chi_ppm[..., 1::3], PLAQUE[..., 1::3].numpy(), (1, 1, 3), 0).is_present


def scan_with(chi_ppm, dark=None):
    whole, magnitude = torch.ones(SHAPE, dtype=torch.bool), 1 - 0.7 * (chi_ppm.abs() > 0.1)
    affine = np.eye(4)
    affine[:3, 3] = -16
    return ScanImages(affine, whole, whole, chi_ppm, magnitude if dark is None else dark)


def test_a_focus_is_told_by_its_sign_and_a_vein_is_none():
    bleed, calcium = ball(SHAPE, 2, (-7, 0, 0)), ball(SHAPE, 1.5, (7, 5, 0))
    chi_ppm = 1.0 * bleed - 0.8 * calcium + 0.5 * (X**2 + (Y + 9) ** 2 < 2) * (1 + 0.2 * Z.cos())
    first, second = find_foci(scan_with(chi_ppm))
    assert (first.kind, second.kind) == ("microbleed", "calcification")
    assert first.centre_mm + second.centre_mm == pytest.approx((-7, 0, 0, 7, 5, 0), abs=0.1)
    assert first.diameter_mm == pytest.approx(4, abs=0.2)
    assert second.moment_ppm_mm3 == pytest.approx(-0.8 * int(calcium.sum()))
    assert find_foci(scan_with(chi_ppm, dark=torch.ones(SHAPE))) == []


def test_a_bleed_of_ten_millimetres_with_a_flat_top_is_found():
    (focus,) = find_foci(scan_with(ball(SHAPE, 5) * (0.4 + 0.003 * X)))
    assert focus.diameter_mm == pytest.approx(10, abs=0.3)


def test_rims_are_not_counted_where_the_map_lacks_most_lesions():
    judged = {"rim": "yes", "coverage": 1.0, "volume_mm3": 90}
    assert rim_counts([judged, {"coverage": 0.95}]) == {
        "n_rims": 1,
        "rim_volume_mm3": 90,
        "n_rims_judged": 1,
    }
    assert rim_counts([judged, {"coverage": 0.1}, {}])["n_rims"] is None


def test_blooming_leaves_the_moment():
    sharp = 2.0 * ball(SHAPE, 1.5)
    exact, bloomed = (find_foci(scan_with(c))[0] for c in (sharp, smooth(sharp, ONE_MM, 0.9)))
    assert bloomed.moment_ppm_mm3 == pytest.approx(exact.moment_ppm_mm3, rel=0.15)


@pytest.mark.parametrize(
    ("place_mm", "place", "site"),
    [
        ((-26, 2, 2), "deep", None),
        ((45, -60, 30), "lobar", None),
        ((25, -65, -35), "infratentorial", None),
        ((0, -25, -30), "infratentorial", None),
        ((1, -33, 4), None, "pineal_gland"),
        ((28, -42, 8), "deep", "choroid_plexus"),
        ((1, 20, 50), "lobar", "falx"),
    ],
)
def test_a_focus_has_a_place_and_a_normal_calcification_is_not_counted(place_mm, place, site):
    registration = SimpleNamespace(to_template=lambda points: points + torch.tensor(place_mm))
    bleed, calcium = (
        tabulate_foci(scan_with(ppm * ball(SHAPE, 2)), registration).rows[0] for ppm in (1.0, -1.0)
    )
    assert place in (None, bleed["place"])
    assert (bleed["counted"], calcium["normal_site"]) == ("yes", site)
    assert calcium["counted"] == ("no" if site else "yes")


def test_a_filled_lesion_looks_like_its_surround():
    image = Volume(1 + 0.01 * X + 5.0 * PLAQUE, np.eye(4))
    result = filled(image, image.with_data(PLAQUE)).data
    assert (result - 1 - 0.01 * X).abs().max() < 0.05


def seen(*bodies, covers=lambda place_mm: True):
    masks = [sum(ball(SHAPE, mm, (x, y, 0)) for x, y, mm in balls) > 0 for balls in bodies]
    return Sighting([Body(mask.nonzero().numpy(), float(mask.sum())) for mask in masks], covers)


def told(tracker, *sightings):
    fates = tracker.visit(sightings)
    return [[(f.identity, f.change, f.merged_into) for f in own] for own in fates]


def test_identities_last_through_growth_merging_and_loss():
    left, right, far, late = (-5, -8, 4), (5, -8, 3), (0, 9, 3), (-10, 9, 2)
    tracker, grown = Tracker(), [(-4, -8, 5.5), (5, -8, 4.5)]
    assert told(tracker, seen([left], [right], [far])) == [[(n, None, None) for n in (1, 2, 3)]]
    second = [(3, "stable", None), (4, "new", None), (1, "enlarged", None), (2, "merged", 1)]
    assert told(tracker, *[seen([far], [late], grown)] * 2) == [second, second]
    assert told(tracker, seen(grown, [(0, 9, 1.5)])) == [
        [(1, "stable", None), (3, "shrunk", None), (2, "merged", 1), (4, "gone", None)]
    ]
    (apart,) = told(tracker, seen([(6, -8, 4.5)], [(-6, -8, 5.3)], [late]))
    assert [fate[:2] for fate in apart] == [
        (2, "stable"),
        (1, "stable"),
        (4, "returned"),
        (3, "gone"),
    ]


def test_a_bleed_where_a_calcification_was_is_new():
    tracker, (body,) = Tracker(), seen([(0, 0, 2)]).bodies
    for kind in ("calcification", "microbleed"):
        (fates,) = told(tracker, Sighting([replace(body, kind=kind)], lambda _: True))
    assert fates == [(2, "new", None), (1, "gone", None)]


def test_the_pieces_of_a_lesion_are_not_new():
    tracker, ends = Tracker(), [(-4, 0, 3), (4, 0, 3)]
    told(tracker, seen([*ends, (0, 0, 1.5)]))
    assert {fate[1] for fate in told(tracker, seen(ends[:1], ends[1:]))[0]} == {"stable"}


def test_what_a_scan_did_not_cover_is_neither_new_nor_gone():
    tracker = Tracker()
    told(tracker, seen([(-8, 0, 2)], covers=lambda mm: mm[0] < 16))
    assert told(tracker, seen([(8, 0, 2)], covers=lambda mm: mm[0] > 16)) == [[(2, None, None)]]
