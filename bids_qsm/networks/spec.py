"""The description of a network, which travels with its weights."""

from dataclasses import dataclass
from typing import Literal

from bids_qsm.method_table import METHOD_TABLE, NETWORKS, Method


@dataclass(frozen=True)
class NetworkSpec:
    """Architecture and use of one network. docs/training.md explains each field."""

    method: str
    widths: tuple[int, ...]
    physics: bool = True
    data_step: bool = False
    step_damping: float = 1.0
    trend_gains: tuple[float, ...] = (1.0, 1.0)
    bowl_gain: float = 1.0
    passes: int = 1
    fold: Literal[1, 2] = 2
    batch_norm: bool = False
    dropout: float = 0.0
    leak: float = 0.0
    learnable_kernels: int = 0
    outputs: tuple[Literal["chi", "field"], ...] = ("chi",)

    @property
    def kind(self) -> Method:
        """What this network's method can do: its row of the table of methods."""
        return METHOD_TABLE[self.method]

    def __post_init__(self) -> None:
        if self.method not in NETWORKS:
            raise ValueError(f"method must be one of {', '.join(NETWORKS)}, not {self.method!r}")
        levels = 1 if self.kind.trunk == "octave" else 5 - self.fold
        if not 1 <= len(self.widths) <= levels or not all(2 <= w <= 1024 for w in self.widths):
            raise ValueError(f"widths must be 1 to {levels} numbers, each from 2 to 1024")
        if not 1 <= self.passes <= (16 if self.physics else 1):
            raise ValueError("passes must be from 1 to 16, and 1 without physics")
        if self.data_step and not self.physics:
            raise ValueError("data_step needs physics")
        if not 0.01 <= self.step_damping <= 100:
            raise ValueError("step_damping must be from 0.01 to 100")
        if len(self.trend_gains) != 2 or not all(0 <= gain <= 2 for gain in self.trend_gains):
            raise ValueError("trend_gains must be two numbers from 0 to 2")
        if not 0 <= self.bowl_gain <= 1:
            raise ValueError("bowl_gain must be from 0 to 1")
        if (*self.trend_gains, self.bowl_gain) != (1, 1, 1) and not self.data_step:
            raise ValueError("trend_gains and bowl_gain need data_step")
        if not 0 <= self.dropout < 1 or not 0 <= self.learnable_kernels <= 256:
            raise ValueError("dropout must be below 1, and learnable_kernels at most 256")
        if not 0 <= self.leak < 1 or (self.leak and self.kind.trunk != "octave"):
            raise ValueError("leak must be from 0 to below 1, and only xqsm has one")
        allowed = [("chi",)]
        if self.kind.from_echoes:
            allowed = [("chi", "field")] if self.physics else [("chi",), ("field",)]  # type: ignore[list-item]
        if self.outputs not in allowed:
            raise ValueError(f"outputs must be {' or '.join(str(list(a)) for a in allowed)}")
