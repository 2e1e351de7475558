"""The quantities that are mapped and measured.

Files, tables, figures, the viewer, the output spaces and the group level all loop over
`QUANTITIES`. A new one needs a row here, and a field in `ScanImages` that something fills.
"""

from dataclasses import dataclass

PPB_PER_PPM = 1000


@dataclass(frozen=True)
class Quantity:
    """One kind of map.

    Attributes:
        name: Its figure's name.
        field: Its attribute in `ScanImages`.
        suffix: Its files' BIDS suffix.
        window: The values that figures show as black and as white.
        column: The column of its mean in tables, which is rounded to `decimals`.
        is_referenced: Whether --reference shifts it.
        qualifier: Follows the method in its files' desc entity, where a suffix is shared.
        common_desc: That entity on the scan's own grid, if no method changes the map.
    """

    name: str
    title: str
    description: str
    field: str
    suffix: str
    unit: str
    window: tuple[float, float]
    column: str
    decimals: int
    is_referenced: bool = False
    qualifier: str = ""
    common_desc: str | None = None

    @property
    def title_in_text(self) -> str:
        """The title for use within a sentence: without its capital, unless it is a symbol."""
        return self.title.lower() if self.title[:2].isalpha() else self.title

    @property
    def short_title(self) -> str:
        """For a column's heading."""
        return self.qualifier or self.title

    def desc(self, method: str, *, resampled: bool = False) -> str:
        """Its files' desc entity. In another space, every map follows one method's alignment."""
        return method + self.qualifier if resampled or not self.common_desc else self.common_desc


SUSCEPTIBILITY = Quantity(
    name="chi",
    title="Susceptibility",
    description="Magnetic susceptibility, relative to the reference region",
    field="chi_ppm",
    suffix="Chimap",
    unit="ppm",
    window=(-0.1, 0.15),
    column="mean_ppm",
    decimals=6,
    is_referenced=True,
)
R2STAR = Quantity(
    name="r2star",
    title="R2*",
    description="The magnitude's decay, allowing for the field's gradient and the noise floor",
    field="r2star_per_s",
    suffix="R2starmap",
    unit="1/s",
    window=(0.0, 60.0),
    column="r2star_per_s",
    decimals=2,
    common_desc="fit",
)
# Maps and offsets are whole multiples of this. In float32 an offset then comes off again to the
# last bit, so that a rerun from the files gives just what a fresh run does.
STEP_PPM = 2.0**-21
PARAMAGNETIC = Quantity(
    name="para",
    title="Paramagnetic source",
    description="The part of the susceptibility that is paramagnetic, as iron's is",
    field="para_ppm",
    suffix="Chimap",
    unit="ppm",
    window=(0.0, 0.15),
    column="para_ppm",
    decimals=6,
    qualifier="Para",
)
DIAMAGNETIC = Quantity(
    name="dia",
    title="Diamagnetic source",
    description="The size of the part of the susceptibility that is diamagnetic, as myelin's is",
    field="dia_ppm",
    suffix="Chimap",
    unit="ppm",
    window=(0.0, 0.08),
    column="dia_ppm",
    decimals=6,
    qualifier="Dia",
)
SOURCES = (PARAMAGNETIC, DIAMAGNETIC)
QUANTITIES = (SUSCEPTIBILITY, R2STAR, *SOURCES)
# No method's name ends in one of these.
QUALIFIERS = tuple(quantity.qualifier for quantity in QUANTITIES if quantity.qualifier)
