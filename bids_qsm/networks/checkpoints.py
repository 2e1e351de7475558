"""The project's weight files: safetensors that carry their own architecture and checksum."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from bids_qsm.errors import DataError, MissingInputError
from bids_qsm.files import write_atomically
from bids_qsm.networks.model import Network
from bids_qsm.networks.spec import NetworkSpec
from bids_qsm.records import from_table

# Version 2 added the data step. Its files are version 1's with more keys, so both load alike.
FORMAT_VERSION = 2


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def save_tensors(path: Path, tensors: dict[str, Tensor], facts: dict) -> None:
    """Write tensors with a JSON description and a checksum."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = {"format_version": FORMAT_VERSION, "sha256": _digest(tensors), **facts}
    write_atomically(path, save(tensors, {"bids_qsm": json.dumps(header)}))


def read_safetensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """A file's tensors and its metadata.

    The library gets bytes, since given a path it asks for the file's birth time, and the squashfuse
    that mounts an Apptainer image may never answer that.
    """
    content = path.read_bytes()
    tensors = load(content)
    header = content[8 : 8 + int.from_bytes(content[:8], "little")]
    return tensors, json.loads(header).get("__metadata__") or {}


def load_tensors(path: Path) -> tuple[dict[str, Tensor], dict]:
    """Inverse of `save_tensors`; any damage is an error."""
    remedy = "Copy the file again, or reinstall bids-qsm if it is one of the shipped ones."
    if not path.is_file():
        raise MissingInputError(path, "the weights file does not exist", remedy)
    try:
        tensors, metadata = read_safetensors(path)
        facts = json.loads(metadata["bids_qsm"])
        newer, intact = (
            facts["format_version"] > FORMAT_VERSION,
            facts["sha256"] == _digest(tensors),
        )
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise DataError(path, f"damaged, or not weights from bids-qsm ({error})", remedy) from error
    if newer:
        raise DataError(path, "a later release wrote these weights", "Upgrade bids-qsm.")
    if not intact:
        raise DataError(path, "the weights are damaged (their checksum differs)", remedy)
    return tensors, facts


def build_network(spec: NetworkSpec, state: dict[str, Tensor], source: Path) -> Network:
    """A network with these weights, in evaluation mode."""
    network = Network(spec)
    remedy = "Check that this is the right file, and whole."
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        raise DataError(
            source, f"the tensors do not fit the {spec.method} network", remedy
        ) from error
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise DataError(source, "some weights are not finite numbers", remedy)
    return network.eval()


def save_network(path: Path, network: Network, training: dict) -> None:
    """Kernels are stored in half precision, which halves the file and changes no score."""
    state = {
        k: v.half() if v.ndim > 1 and "trunk" in k else v for k, v in network.state_dict().items()
    }
    save_tensors(path, state, {"network": asdict(network.spec), "training": training})


def load_network(path: Path) -> Network:
    """Read a network that `save_network` wrote."""
    state, facts = load_tensors(path)
    try:
        spec = from_table(NetworkSpec, facts.get("network"), "network.")
    except ValueError as error:
        remedy = "Give the weights file that training wrote, not its checkpoint."
        raise DataError(path, f"no network is described ({error})", remedy) from error
    return build_network(spec, state, path)
