"""Choosing the weights for a method: the shipped ones, the user's own, or the authors'."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from bids_qsm.errors import MissingInputError, UsageError
from bids_qsm.files import sha256_of
from bids_qsm.method_table import METHOD_TABLE
from bids_qsm.networks import published
from bids_qsm.networks.checkpoints import load_network
from bids_qsm.networks.inference import merge_batch_norms
from bids_qsm.networks.model import Network
from bids_qsm.release import bundled


@dataclass(frozen=True)
class Weights:
    """A method's networks, and the SHA-256 of each file by name."""

    chi: Network = dataclasses.field(compare=False)
    field: Network | None = dataclasses.field(compare=False)
    sha256: dict[str, str]
    origin: str


def _own(method: str, path: Path, origin: str) -> Weights:
    file = path / f"{method}.safetensors" if path.is_dir() else path
    network, files = load_network(file), [file]
    if network.spec.method != method:
        remedy = f"Use --method {network.spec.method}, or other weights."
        raise UsageError(file, f"these are {network.spec.method} weights, not {method}'s", remedy)
    if "chi" not in network.spec.outputs:
        remedy = "Put them in a folder beside iqsm.safetensors, and give that folder."
        raise UsageError(file, "these are iQFM weights, which give no susceptibility", remedy)
    field = network if "field" in network.spec.outputs else None
    if network.spec.kind.from_echoes and field is None and (path / "iqfm.safetensors").is_file():
        files.append(path / "iqfm.safetensors")
        field = load_network(files[-1])
    return Weights(network, field, {f.name: sha256_of(f) for f in files}, origin)


def _authors(method: str, path: Path) -> Weights:
    if not METHOD_TABLE[method].has_authors_weights:
        remedy = f"Give a {method}.safetensors file made by `bids-qsm-tools train`."
        raise UsageError(path, "only iQSM's and xQSM's published checkpoints can be loaded", remedy)
    field: Network | None
    if METHOD_TABLE[method].from_echoes:
        folder = path if path.is_dir() else path.parent
        files = [folder / name for pair in published.LOT_UNET_FILES.values() for name in pair]
        chi, field = published.load_iqsm_and_iqfm(folder)
    else:
        files = [path / published.XQSM_FILE if path.is_dir() else path]
        chi, field = published.load_xqsm(files[0]), None
    return Weights(chi, field, {f.name: sha256_of(f) for f in files}, "published")


def load_weights(method: str, path: Path | None = None) -> Weights:
    """Missing or damaged weights are an error; nothing else takes their place."""
    if path is None:
        weights = _own(method, bundled("models") / f"{method}.safetensors", "shipped")
    elif not path.exists():
        raise MissingInputError(
            path, "the weights do not exist", "Check --weights; in a container, mount them."
        )
    elif path.suffix == ".safetensors" or (path / f"{method}.safetensors").is_file():
        weights = _own(method, path, "user")
    else:
        weights = _authors(method, path)
    for network in filter(None, (weights.chi, weights.field)):
        merge_batch_norms(network)
    return weights
