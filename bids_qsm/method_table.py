"""The methods, and what each can do. A new one needs a row here and its code in `methods`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    """One way from a scan to its map.

    Attributes:
        trunk: Its network's architecture; None if it has no network.
        paper: How the methods paragraph cites the network as it was published.
        from_echoes: It runs echo by echo on wrapped phase, so it needs no unwrapping, removes the
            background itself, and cannot be given a local field.
        has_authors_weights: The authors' own checkpoints can be loaded.
        is_bounded: It learns tanh(10χ), and so cannot measure a bleed.
        is_regularised: It has a weight for --regularisation to scale, even without a data step.
        isolates_sources: Large bleeds are taken out of the phase before it runs.
    """

    name: str
    trunk: Literal["plain", "smooth", "octave"] | None = None
    paper: str | None = None
    from_echoes: bool = False
    has_authors_weights: bool = False
    is_bounded: bool = False
    is_regularised: bool = False
    isolates_sources: bool = True


METHOD_TABLE = {
    method.name: method
    for method in (
        Method("iqsm", "plain", "iQSM (Gao 2022)", from_echoes=True, has_authors_weights=True),
        Method("xqsm", "octave", "xQSM (Gao 2021)", has_authors_weights=True),
        Method("deepqsm", "plain", "DeepQSM (Bollmann 2019)"),
        Method("qsmgan", "smooth", "QSMGAN (Chen 2020)", is_bounded=True),
        Method("tv", is_regularised=True),
        Method("tkd", isolates_sources=False),
    )
}
METHODS = tuple(METHOD_TABLE)
NETWORKS = tuple(name for name, method in METHOD_TABLE.items() if method.trunk)
DEFAULT_METHOD = "iqsm"
