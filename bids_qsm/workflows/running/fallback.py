"""Computing on the chosen device, or on the CPU if its memory runs out, and noting which it was."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch

from bids_qsm.dataset.derivatives.record import Software
from bids_qsm.networks.device import CPU, true_float32
from bids_qsm.networks.gpu import is_out_of_memory
from bids_qsm.networks.inference import PassRecord, recording_passes
from bids_qsm.notices import Notice
from bids_qsm.workflows.running.processes import taking_turns

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Computation:
    """Where a map was really made, and how its network's passes ran."""

    device: torch.device
    passes: list[PassRecord]
    fell_back: bool = False

    @property
    def tiles(self) -> int:
        """The most that one pass was split into."""
        return max((p.tiles for p in self.passes), default=1)

    @property
    def software(self) -> Software:
        """What the sidecar says of it. Without a network, all is float32 and nothing is tiled."""
        precision = min((p.dtype for p in self.passes), key=lambda d: d.itemsize, default=None)
        return Software(
            device=self.device.type,
            precision=str(precision or torch.float32).removeprefix("torch."),
            tiles=self.tiles,
            pytorch=str(torch.__version__),
        )

    @property
    def warnings(self) -> list[Notice]:
        """What the reader of the map should know."""
        text = "The GPU ran out of memory, so this map was made on the CPU."
        return [Notice("computation", text)] if self.fell_back else []


@contextlib.contextmanager
def _turn_on(device: torch.device) -> Iterator[None]:
    """A run's workers have its GPU one at a time, and leave all of its memory to the next."""
    if device.type != "cuda":
        yield
        return
    with taking_turns():
        try:
            yield
        finally:
            torch.cuda.empty_cache()


def compute_on(
    device: torch.device, work: Callable[[torch.device], Result], name: str
) -> tuple[Result, Computation]:
    """Networks try smaller tiles first; this is for when even those do not fit."""
    try:
        with _turn_on(device), true_float32(), recording_passes() as passes:
            result = work(device)
        computation = Computation(device, passes)
        if (tiles := computation.tiles) > 1:
            logger.info("%s: to fit the memory, the network ran in %d tiles.", name, tiles)
        return result, computation
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
    # Only now, past the handler, has the traceback let go of the GPU's tensors.
    logger.warning("The GPU ran out of memory; the CPU takes over for %s.", name)
    torch.cuda.empty_cache()
    with recording_passes() as passes:
        return work(CPU), Computation(CPU, passes, fell_back=True)
