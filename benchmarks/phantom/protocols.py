"""The ways in which the phantom is scanned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Protocol:
    """A 3D multi-echo gradient echo. With `slab_mm`, only that much around the pallidum is kept."""

    shape: tuple[int, int, int] = (192, 224, 176)
    voxel_mm: tuple[float, float, float] = (1.0, 1.0, 1.0)
    echo_times_ms: tuple[float, ...] = (4.9, 9.8, 14.7, 19.6, 24.5)
    field_strength_t: float = 2.8936
    tilt_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    snr: float = 50.0
    has_bleed: bool = False
    slab_mm: float | None = None


PROTOCOLS = {
    "3t": Protocol(),
    "bleed": Protocol(has_bleed=True),
    "oblique": Protocol((240, 280, 87), (0.8, 0.8, 2.0), tilt_deg=(25.0, 5.0, 0.0)),
    "7t": Protocol(echo_times_ms=(4.0, 9.0, 14.0, 19.0), field_strength_t=6.98, snr=80.0),
    "single": Protocol(echo_times_ms=(20.0,)),
    "slab": Protocol(slab_mm=48.0),
    "biobank": Protocol((240, 280, 56), (0.8, 0.8, 3.0), (9.42, 19.7), snr=70.0),
    "fine": Protocol((408, 476, 374), (0.47, 0.47, 0.47), snr=25.0),
    "small": Protocol((96, 112, 88), (2.0, 2.0, 2.0), (5.0, 12.0, 19.0), snr=100.0),
}
