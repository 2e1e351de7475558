"""Every kind of head, by its name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.phantom.cortex import make_atrophy, make_motor_iron
from benchmarks.phantom.foci import small_vessels
from benchmarks.phantom.patients import DISEASES, make_patient
from benchmarks.phantom.protocols import Protocol
from benchmarks.phantom.rims import make_rims
from benchmarks.phantom.scan import make_phantom
from benchmarks.phantom.sources import make_sources

# Each takes the dataset's folder, a protocol and a seed.
CASES: dict[str, Callable[[Path, Protocol, int], None]] = {
    "healthy": make_phantom,
    "healthy_t1w": partial(make_phantom, with_t1w=True),
    **{name: partial(make_patient, disease=disease) for name, disease in DISEASES.items()},
    "small_vessels": partial(make_patient, disease=small_vessels),
    "motor_iron": make_motor_iron,
    "intact": partial(make_atrophy, shrunk=False),
    "atrophy": partial(make_atrophy, shrunk=True),
    "rims": make_rims,
    "sources": make_sources,
}
