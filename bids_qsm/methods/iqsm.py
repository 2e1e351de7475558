"""iQSM and iQFM: the LoT U-Net echo by echo, the magnitude-weighted fit, then refinement."""

from torch import Tensor

from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.methods.base import LocalField, Maps, MethodOptions, passes_step
from bids_qsm.networks.inference import predict
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.networks.refinement import refine
from bids_qsm.physics.phase.echo_fit import combine_echo_maps, count_low_weight_echoes
from bids_qsm.physics.phase.total_field import TotalField


def reconstruct(
    total: TotalField, lbv: LocalField, network: Network, options: MethodOptions
) -> Maps:
    """The map and the local field, in ppm on the total field's grid.

    `lbv` is the Poisson solution that the physics estimate starts from.
    """
    echoes, memory_bytes = total.echoes, options.memory_bytes
    steps = lbv.steps_for(network.spec, options.regularisation)
    # Slight echoes still count in the field, and the later passes explain that.
    refined = network.spec.data_step and network.spec.passes > 1
    skipped = count_low_weight_echoes(echoes) if refined else 0

    def echo_map(echo: int) -> Tensor:
        own = (total.echo_laplacian(echo), total.echo_weight(echo)) if len(echoes) > 1 else None
        inputs = Inputs.from_estimate(steps.first(own), steps.unit_ppm)
        del own
        inputs = inputs.with_echo(echoes.phase_rad[echo], echoes.rad_per_ppm[echo])
        maps = predict(network, inputs, memory_bytes=memory_bytes)
        # A later pass starts from χ alone.
        return maps[:1] if network.spec.passes > 1 else maps

    def first_pass() -> Tensor:
        maps = map(echo_map, range(skipped, len(echoes)))
        return combine_echo_maps(maps, echoes.from_echo(skipped))

    chi, field = refine(network, steps, first_pass=first_pass, memory_bytes=memory_bytes)
    step = Step("iqsm", echoes=len(echoes), early_echoes_skipped=skipped or None)
    return Maps(chi, field, steps.mask, [*lbv.steps, passes_step(step, network.spec, steps)])
