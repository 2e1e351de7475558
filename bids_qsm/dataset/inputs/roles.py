"""What a file can be to a scan."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Role:
    """One kind of input.

    Attributes:
        column: Its name in --inputs and in the sidecar.
        title: What a message calls it.
        takes_other_names: Whether a file that no layout knows may serve, by its content alone.
        is_of_the_scan: Whether it must be of this very scan, and not merely of this person.
        is_guide: Whether it only helps, so that any of several will do and none is no error.
    """

    column: str
    title: str
    takes_other_names: bool = True
    is_of_the_scan: bool = False
    is_guide: bool = False

    @property
    def anchor_column(self) -> str:
        """The column of the image that it was drawn on."""
        return f"{self.column}_drawn_on"


T1W = Role("t1w", "T1w", takes_other_names=False, is_guide=True)
MASK = Role("mask", "brain mask")
LABELS = Role("labels", "file of labels")
LESIONS = Role("lesions", "mask of lesions")
R2_MAP = Role("r2map", "R2 or T2 map")
# Another tool's map, and what came with it.
MAP = Role("map", "susceptibility map", is_of_the_scan=True)
MAP_MASK = Role("mask", "mask", takes_other_names=False, is_of_the_scan=True)
MAGNITUDE = Role(
    "magnitude", "magnitude", takes_other_names=False, is_of_the_scan=True, is_guide=True
)
