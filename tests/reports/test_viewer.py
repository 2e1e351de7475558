import nibabel as nib
import numpy as np
import pytest
import torch
from playwright.sync_api import expect
from scipy import ndimage

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.reports.viewer import Mosaic
from tests.support import only, voxels

SCROLLED = """(top) => new Promise((done, fail) => {
    setInterval(() => scrollY > top && done(), 20);
    setTimeout(() => fail(new Error("the page did not scroll")), 20000);
})"""


def readout(page):
    page.wait_for_selector(".viewer[aria-busy=false]")
    return page.inner_text("output")


def go_to(page, voxel):
    for plane, index in zip(("Sagittal", "Coronal", "Axial"), voxel, strict=True):
        page.get_by_label(f"{plane} slice").fill(str(index))


def point(page):
    readout(page)
    return [
        int(page.get_by_label(f"{n} slice").input_value()) for n in ("Sagittal", "Coronal", "Axial")
    ]


def place_of(page):
    readout(page)
    return [float(page.locator(f"[name={axis}]").input_value()) for axis in "xyz"]


def test_the_viewer_scrolls_switches_and_changes_its_window(derivatives, visit):
    page = visit(derivatives / "sub-01.html")

    def planes():
        page.wait_for_selector(".viewer[aria-busy=false]")
        return page.eval_on_selector_all("canvas", "all => all.map(c => c.toDataURL())")

    seen = [planes()]
    actions = [
        *(lambda n=n: page.get_by_label(f"{n} slice").fill("30") for n in ("Axial", "Coronal")),
        lambda: page.get_by_label("Sagittal plane").press("PageUp"),
        lambda: page.locator("[name=mask]").check(),
        lambda: page.locator("[name=high]").fill("50"),
        *(
            lambda n=n: page.locator("[name=layer]").select_option(n)
            for n in ("Magnitude", "Local field", "R2*")
        ),
        lambda: page.get_by_label("Zoom").fill("3"),
        lambda: page.locator("[name=region]").select_option("Globus pallidus"),
        lambda: page.locator("[name=labels]").uncheck(),
    ]
    for act in actions:
        act()
        seen.append(planes())
        assert seen[-1] not in seen[:-1]
    page.emulate_media(media="print")
    assert page.locator(".viewer").is_hidden()


@pytest.mark.parametrize(("label", "side"), [(5, "left"), (6, "right")])
def test_the_readout_has_the_files_value_its_place_and_its_side(derivatives, visit, label, side):
    names = "desc-iqsm_Chimap", "atlas*dseg", "desc-brain_mask"
    paths = [only(derivatives / "sub-01", f"sub-01_{name}.nii.gz") for name in names]
    chi, labels, brain = map(voxels, paths)
    voxel = np.unravel_index(ndimage.distance_transform_edt(labels == label).argmax(), chi.shape)
    corner = Box.within(torch.from_numpy(brain > 0), (2,) * 3, 6).start
    page = visit(derivatives / "sub-01.html")
    go_to(page, np.subtract(voxel, corner))
    value, text = readout(page).split(" ", 1)
    assert int(value) == pytest.approx(1000 * chi[voxel], abs=0.51)
    assert place_of(page) == pytest.approx(
        nib.affines.apply_affine(nib.load(paths[0]).affine, voxel), abs=0.051
    )
    assert text == f"ppb, {side}, Globus pallidus, external"


def test_every_voxel_comes_back_to_a_ppb_however_large(derivatives, visit):
    rng = torch.Generator().manual_seed(0)
    valid = torch.rand((9, 10, 11), generator=rng) > 0.2
    chi = torch.randn(valid.shape, generator=rng) ** 5
    images = ScanImages(np.eye(4), torch.ones_like(valid), valid, chi)
    page = visit(derivatives / "sub-01.html")
    values = page.evaluate(
        """async (text) => {
            const scan = JSON.parse(text), { masks } = await decodeMasks(scan);
            return [...await decodeLayer(scan.layers[0], scan, masks)];
        }""",
        Mosaic(images).maps(None, None),
    )
    wanted = torch.where(valid, chi, torch.nan).numpy().T.ravel()
    assert chi.abs().max() > 70
    np.testing.assert_allclose(values, wanted, atol=0.00053, rtol=1e-6)


def test_keys_a_trackpad_and_the_windows_arrows_move_in_small_steps(derivatives, visit):
    page = visit(derivatives / "sub-01.html")
    x, y, z = point(page)
    plane = page.get_by_label("Axial plane")
    for key in ("ArrowRight", "ArrowRight", "ArrowDown", "PageUp"):
        plane.press(key)
    assert point(page) == [x + 2, y - 1, z + 1]
    for _ in range(20):
        plane.dispatch_event("wheel", {"deltaY": 4})
    assert point(page)[2] == z - 1
    page.locator("[name=high]").press("ArrowUp")
    assert page.locator("[name=high]").input_value() == "160"
    page.get_by_label("Zoom").fill("4")
    plane.click()
    assert point(page)[:2] == pytest.approx([x + 2, y - 1], abs=1)


def test_the_wheel_scrolls_the_page_until_the_viewer_is_clicked(derivatives, visit):
    page = visit(derivatives / "sub-01.html")
    (plane := page.get_by_label("Axial plane")).hover()
    before, top = point(page), page.evaluate("scrollY")
    page.mouse.wheel(0, 60)
    # The page's policy forbids the eval by which Playwright polls.
    page.evaluate(SCROLLED, top)
    assert point(page) == before
    plane.click()
    page.mouse.wheel(0, 60)
    expect(page.get_by_label("Axial slice")).to_have_value(str(before[2] - 1))


def test_a_row_takes_the_cross_to_its_region_and_side(derivatives, visit):
    page = visit(derivatives / "sub-01.html")
    page.locator("tr[data-region=red_nucleus] td").nth(1).click()
    assert readout(page).endswith("right, Red nucleus")
    page.locator("tr[data-region=pallidum] th").click()
    assert "left, Globus pallidus, " in readout(page)
    assert page.locator("[name=region]").input_value() == "pallidum"
    expect(page.get_by_label("Axial plane")).to_be_in_viewport()


@pytest.mark.parametrize(
    ("typed", "corrected"),
    [(("80", "-20"), ("-20", "80")), (("", "80"), ("-100", "80")), (("5", "5"), ("-100", "150"))],
)
def test_an_empty_or_reversed_window_is_corrected(derivatives, visit, typed, corrected):
    page = visit(derivatives / "sub-01.html")
    low, high = (page.locator(f"[name={name}]") for name in ("low", "high"))
    low.evaluate("(input, value) => (input.value = value)", typed[0])
    high.fill(typed[1])
    high.press("Enter")
    assert (low.input_value(), high.input_value()) == corrected


def test_a_place_can_be_typed_and_the_view_survives_back(derivatives, visit):
    page = visit(derivatives / "sub-01.html")
    page.locator("[name=layer]").select_option("R2*")
    page.locator("[name=high]").fill("45")
    wanted = np.add(place_of(page), (8, -6, 4))
    for axis, mm in zip("xyz", wanted, strict=True):
        readout(page)
        page.locator(f"[name={axis}]").fill(f"{mm:.1f}")
        page.locator(f"[name={axis}]").press("Enter")
    assert place_of(page) == pytest.approx(wanted, abs=1.1)
    before = point(page), readout(page)
    page.goto("about:blank")
    page.go_back()
    assert (point(page), readout(page)) == before
    assert (page.inner_text(".unit"), page.locator("[name=high]").input_value()) == ("1/s", "45")
