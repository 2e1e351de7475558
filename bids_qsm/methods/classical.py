"""Total variation and truncated k-space division, which need no weights."""

from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.methods.base import LocalField, Maps, MethodOptions, read_back
from bids_qsm.physics.inversion import classical


def invert_tv(local: LocalField, options: MethodOptions) -> Maps:
    """The inversion that the 2024 ISMRM consensus recommends."""
    weight = local.weight * local.mask
    tv_weight = options.regularisation * classical.tv_weight_for(local.ppm, weight, local.grid)
    chi = classical.invert_tv(local.ppm, weight, local.grid, tv_weight=tv_weight)

    def step() -> Step:
        return Step("tv", weight=read_back(tv_weight), iterations=classical.TV_ITERATIONS)

    return Maps(chi * local.mask, local.ppm, local.mask, [*local.steps, step])


def invert_tkd(local: LocalField, _options: MethodOptions) -> Maps:
    """Turn a local field into a map, both in ppm, by one division in k-space."""
    chi = classical.invert_tkd(local.ppm * local.weight, local.grid)
    step = Step("tkd", threshold=classical.TKD_THRESHOLD)
    return Maps(chi * local.mask, local.ppm, local.mask, [*local.steps, step])
