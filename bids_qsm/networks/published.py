"""Reading the authors' iQSM, iQFM and xQSM checkpoints. Their tensor names stay in this file."""

import pickle
import re
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from bids_qsm.errors import DataError, MissingInputError
from bids_qsm.networks.checkpoints import build_network
from bids_qsm.networks.model import Network
from bids_qsm.networks.spec import NetworkSpec

Output = Literal["chi", "field"]
# The LoT layer's file and the U-Net's, for each output.
LOT_UNET_FILES: dict[Output, tuple[str, str]] = {
    "chi": ("LPLayer_chi_50_v2.pth", "iQSM_50_v2.pth"),
    "field": ("LoTLayer_lfs_40_v2.pth", "iQFM_40_v2.pth"),
}
XQSM_FILE = "xQSM_invivo.pth"

_LOT_UNET_NAMES = (
    (r"^conv_x$", "lot.fixed"),
    (r"^conv_y$", "lot.learnable"),
    (r"(Conv|up)\.0\.(?=[a-z])", r"\1.first.0.0."),
    (r"(Conv|up)\.1\.(?=[a-z])", r"\1.first.0.1."),
    (r"Conv\.3\.", "Conv.1.0.0."),
    (r"Conv\.4\.", "Conv.1.0.1."),
    (r"^DecodeConvs\.(\d)\.up\.first", r"trunk.up.\1"),
    (r"\.first\.", ".0."),
    (r"^EncodeConvs\.(\d)\.EncodeConv", r"trunk.down.\1"),
    (r"^MidConv1\.MidConv", "trunk.middle"),
    (r"^DecodeConvs\.(\d)\.DecodeConv", r"trunk.merge.\1"),
    (r"^FinalConv", "trunk.head"),
)
_XQSM_NAMES = (
    (r"^FinalOct\.FinalConv", "trunk.head"),
    (r"^FinalOct", "trunk.exit"),
    (r"^InputOct", "trunk.entry"),
    (r"^EncodeConvs", "trunk.down"),
    (r"^MidConv1", "trunk.middle"),
    (r"^DecodeConvs\.(\d)\.up\.", r"trunk.up.\1."),
    (r"^DecodeConvs", "trunk.merge"),
    (r"\.(Encode|Mid|Decode)Conv1\.", ".0."),
    (r"\.(Encode|Mid|Decode)Conv2\.", ".1."),
    (r"\.convLH\.", ".low_to_high."),
    (r"\.up\.(?=weight|bias)", ".upsample.0."),
    (r"\.BN_LH\.", ".upsample.1."),
    (r"\.conv([HL]{2})\.", r".\1.0."),
    (r"\.BN_([HL]{2})\.", r".\1.1."),
    (r"\.(up_)?HH\.", ".high_to_high."),
    (r"\.(up_)?HL\.", ".high_to_low."),
    (r"\.(up_)?LL\.", ".low_to_low."),
    (r"\.up_LH\.", ".low_to_high."),
    (r"\.BN_H\.", ".high_norm."),
    (r"\.BN_L\.", ".low_norm."),
)


def _read(path: Path, renamings: tuple[tuple[str, str], ...]) -> dict[str, Tensor]:
    remedy = "Download the authors' file again; docs/methods.md says where from."
    if not path.is_file():
        raise MissingInputError(path, "this checkpoint is missing", remedy)
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        OSError,
        KeyError,
        ValueError,
        IndexError,
    ) as error:
        cause = "damaged, or it holds more than tensors (code in a checkpoint is never run)"
        raise DataError(path, cause, remedy) from error
    if not isinstance(state, dict) or not all(map(torch.is_tensor, state.values())):
        raise DataError(path, "not a dictionary of tensors", remedy)
    renamed = {}
    for key, tensor in state.items():
        name = str(key).removeprefix("module.")
        for pattern, replacement in renamings:
            name = re.sub(pattern, replacement, name)
        renamed[name] = tensor
    return renamed


def _load_lot_unet(folder: Path, output: Output) -> Network:
    spec = NetworkSpec(
        "iqsm",
        (16, 32, 64, 128),
        physics=False,
        fold=1,
        batch_norm=True,
        learnable_kernels=15,
        outputs=(output,),
    )
    layer, unet = (folder / name for name in LOT_UNET_FILES[output])
    return build_network(spec, _read(layer, _LOT_UNET_NAMES) | _read(unet, _LOT_UNET_NAMES), unet)


def load_iqsm_and_iqfm(folder: Path) -> tuple[Network, Network]:
    """Read the authors' checkpoints of iQSM and iQFM from one folder."""
    iqsm, iqfm = _load_lot_unet(folder, "chi"), _load_lot_unet(folder, "field")
    assert iqsm.lot is not None
    assert iqfm.lot is not None
    # The stencil is a constant that both files store. The reference outputs use iQFM's for both.
    iqsm.lot.fixed = iqfm.lot.fixed
    return iqsm, iqfm


def load_xqsm(path: Path) -> Network:
    """Read the authors' checkpoint of xQSM."""
    spec = NetworkSpec("xqsm", (64,), physics=False, fold=1, batch_norm=True)
    return build_network(spec, _read(path, _XQSM_NAMES), path)
