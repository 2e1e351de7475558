"""xQSM, DeepQSM and QSMGAN: a network inverts the local field."""

import math

from torch import Tensor

from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.methods import published
from bids_qsm.methods.base import LocalField, Maps, MethodOptions, passes_step
from bids_qsm.networks.refinement import refine
from bids_qsm.notices import Notice
from bids_qsm.physics.grids.filters import interior

# tanh(10χ) is within 1.5% of its limit here, so training barely told larger values apart.
QSMGAN_RANGE_PPM = 0.25
QSMGAN_LESION_MM3 = 60.0


def invert(local: LocalField, options: MethodOptions) -> Maps:
    """Refine the closed-form estimate, or run a published architecture as it is."""
    network = options.network_weights.chi
    if network.spec.physics:
        steps = local.steps_for(network.spec, options.regularisation)
        chi = refine(network, steps, memory_bytes=options.memory_bytes)[0]
        step = passes_step(Step(options.name), network.spec, steps)
    else:
        chi = published.invert_field(local, network, options.memory_bytes)
        step = Step("published-network", network=options.name)
    warnings = _range_warnings(chi, local) if options.kind.is_bounded else []
    return Maps(chi, local.ppm, local.mask, [*local.steps, step], warnings)


def _range_warnings(chi_ppm: Tensor, local: LocalField) -> list[Notice]:
    """The closed-form estimate is asked too, since a saturated map would hide the bleed."""
    model, field_ppm = local.modelled
    largest = chi_ppm.abs().maximum(model.quick_map(field_ppm, local.weight).abs())
    # Veins reach the limit as well, but have no inside.
    beyond_mm3 = float(interior(largest > QSMGAN_RANGE_PPM).sum()) * math.prod(local.grid.voxel_mm)
    if beyond_mm3 < QSMGAN_LESION_MM3:
        return []
    text = (
        f"At least {beyond_mm3:.0f} mm³ lie beyond ±{QSMGAN_RANGE_PPM} ppm, as in a bleed. QSMGAN's"
        " tanh(10χ) range cannot hold such values; use iqsm or xqsm to measure them."
    )
    return [Notice("out-of-range", text)]
