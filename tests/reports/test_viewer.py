import re

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.reports.viewer import Mosaic
from tests.support import only, voxels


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


def test_the_viewer_scrolls_switches_and_changes_its_window(derivatives, visit):
    page = visit(derivatives / "sub-01.html", 7)

    def planes():
        page.wait_for_selector(".viewer[aria-busy=false]")
        return page.eval_on_selector_all("canvas", "all => all.map(c => c.toDataURL())")

    seen = [planes()]
    actions = [
        *(lambda n=n: page.get_by_label(f"{n} slice").fill("30") for n in ("Axial", "Coronal")),
        lambda: page.get_by_label("Sagittal plane").dispatch_event("wheel", {"deltaY": 100}),
        lambda: page.get_by_label("Masks").check(),
        lambda: page.locator("[name=high]").fill("0.05"),
        *(
            lambda n=n: page.locator("[name=layer]").select_option(n)
            for n in ("Magnitude", "Local field", "R2*")
        ),
        lambda: page.get_by_label("Zoom").fill("3"),
        lambda: page.locator("[name=labels]").uncheck(),
    ]
    assert "red_nucleus" in page.inner_text(".legend")
    for act in actions:
        act()
        seen.append(planes())
        assert seen[-1] not in seen[:-1]
    assert page.locator(".legend").is_hidden()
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
    *place_mm, value = map(float, re.findall(r"-?[\d.]+", text := readout(page)))
    assert value == pytest.approx(chi[voxel], abs=0.00051)
    assert place_mm == pytest.approx(
        nib.affines.apply_affine(nib.load(paths[0]).affine, voxel), abs=0.51
    )
    assert text.endswith(f"ppm, {side}, pallidum_external")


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
    assert page.locator("[name=high]").input_value() == "0.16"
    page.get_by_label("Zoom").fill("4")
    plane.click()
    assert point(page)[:2] == pytest.approx([x + 2, y - 1], abs=1)


def test_after_back_a_layer_has_its_own_name_unit_and_window(derivatives, visit):
    page = visit(derivatives / "sub-01.html")
    page.locator("[name=layer]").select_option("R2*")
    page.goto("about:blank")
    page.go_back()
    unit, high = {"R2*": ("1/s", "60"), "Susceptibility": ("ppm", "0.15")}[
        page.locator("[name=layer]").input_value()
    ]
    assert unit in readout(page)
    assert (page.inner_text(".unit"), page.locator("[name=high]").input_value()) == (unit, high)
