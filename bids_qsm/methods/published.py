"""Networks without physics, run as their authors do: on 1 mm axial data, padded to 16."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.methods.base import LocalField, Maps
from bids_qsm.networks.inference import predict
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.networks.weights import Weights
from bids_qsm.notices import Notice
from bids_qsm.physics.grids.axial import AxialGrid
from bids_qsm.physics.grids.filters import erode
from bids_qsm.physics.grids.geometry import SIZE_MULTIPLE
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.echo_fit import combine_echo_maps
from bids_qsm.physics.phase.echoes import Echoes

EROSION_MM = 3.0


def _predict_padded(network: Network, inputs: Inputs, memory_bytes: float) -> Tensor:
    extra = [-size % SIZE_MULTIPLE for size in inputs.weight.shape[:1:-1]]
    padding = [n for total in extra for n in (total - total // 2, total // 2)]
    result = predict(
        network,
        inputs.map(lambda volume: functional.pad(volume, padding)),
        memory_bytes=memory_bytes,
    )
    return functional.pad(result[0], [-n for n in padding])


def invert_field(local: LocalField, network: Network, memory_bytes: float) -> Tensor:
    """Susceptibility from a local field."""
    axial = AxialGrid(tuple(local.mask.shape), local.grid)
    field, mask = (
        axial.from_native(local.ppm * local.mask),
        axial.from_native(local.mask.float()) > 0.5,
    )
    chi = _predict_padded(
        network, Inputs(field[None, None], mask[None, None].float()), memory_bytes
    )
    return axial.result_to_native(chi, mask) * local.mask


def reconstruct_echo_wise(
    echoes: Echoes, brain: Tensor, weights: Weights, memory_bytes: float
) -> Maps:
    """iQSM and iQFM from raw phase, with no offset removal and no physics estimate."""
    axial = AxialGrid(tuple(brain.shape), echoes.grid)
    # The authors' erosion takes the volume's faces as an edge.
    framed = functional.pad(axial.from_native(brain.float()) > 0.5, [1] * 6)
    mask = erode(framed, (1, 1, 1), EROSION_MM)[1:-1, 1:-1, 1:-1]
    valid = (axial.to_native(mask.float()) > 0.5) & brain
    networks = [weights.chi, *filter(None, [weights.field])]

    def echo_maps() -> Iterator[Tensor]:
        for magnitude, native_rad, gain in zip(
            echoes.magnitude, echoes.phase_rad, echoes.rad_per_ppm, strict=True
        ):
            phase = native_rad
            if not axial.is_native:
                phase = torch.atan2(
                    *(axial.from_native(magnitude * part) for part in (phase.sin(), phase.cos()))
                )
            weight = mask[None, None].float()
            inputs = Inputs(weight, weight).with_echo(phase, gain)
            yield torch.stack(
                [
                    axial.result_to_native(_predict_padded(n, inputs, memory_bytes), mask)
                    for n in networks
                ]
            )

    maps = combine_echo_maps(echo_maps(), echoes) * valid
    step = Step(
        "published-iqsm", echoes=len(echoes), erosion_mm=EROSION_MM, resampled=not axial.is_native
    )
    field = maps[1] if weights.field else dipole_field(maps[0], echoes.grid) * valid
    text = "No iQFM weights were given, so the local field is computed from the map."
    warnings = [] if weights.field else [Notice("computation", text)]
    return Maps(maps[0], field, valid, [step], warnings)
