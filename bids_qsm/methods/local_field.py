"""The local field by each --background."""

from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.methods import iqsm
from bids_qsm.methods.base import LocalField, MethodOptions
from bids_qsm.physics.grids.filters import interior
from bids_qsm.physics.inversion import background, coil_phase
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.phase.total_field import TotalField
from bids_qsm.physics.phase.unwrapped_field import UnwrappedField


def boundary_value_field(total: TotalField) -> LocalField:
    """LBV, with a high-pass where one echo leaves the phase offset in."""
    grid, single = total.echoes.grid, len(total.echoes) == 1
    model = FieldModel(interior(total.mask), grid, high_pass=single)
    steps: tuple[Step, ...] = (Step("lbv"),)
    if single:
        steps += (Step("high-pass", sigma_mm=coil_phase.SIGMA_MM, iterations=coil_phase.ROUNDS),)
    local_ppm = model.remove_background.solve(model.remove_background.kept(total.laplacian()))
    return LocalField(local_ppm, model.mask, total.weight, grid, steps, model, single)


def local_field(total: TotalField, lbv: LocalField, options: MethodOptions) -> LocalField:
    """The tissue's own field in ppm, by the background removal that the options name."""
    if options.background == "lbv":
        return lbv
    if options.background == "iqfm":
        assert options.iqfm is not None
        maps = iqsm.reconstruct(total, lbv, options.iqfm.chi, options)
        return LocalField(
            maps.local_ppm, maps.mask, total.weight, lbv.grid, (*lbv.steps, Step("iqfm"))
        )
    assert isinstance(total, UnwrappedField)
    # These filters ignore harmonic fields, so the single echo's high-pass can come first.
    field_ppm = lbv.ppm if lbv.high_pass else total.field_ppm
    if options.background == "resharp":
        local_ppm, mask = background.resharp(field_ppm, total.mask, lbv.grid.voxel_mm)
        step = Step(
            "resharp",
            radius_mm=background.RESHARP_RADIUS_MM,
            weight=background.RESHARP_REGULARISATION,
        )
    else:
        local_ppm, mask = background.vsharp(field_ppm, total.mask, lbv.grid.voxel_mm)
        step = Step(
            "vsharp", radii_mm=background.VSHARP_RADII_MM, threshold=background.VSHARP_THRESHOLD
        )
    return LocalField(local_ppm, mask, total.weight, lbv.grid, (*lbv.steps[1:], step))
