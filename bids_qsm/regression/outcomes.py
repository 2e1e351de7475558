"""The measured columns that can stand left of the ~."""

from dataclasses import dataclass

from bids_qsm.quantities import QUANTITIES, SUSCEPTIBILITY, Quantity

PPB_PER_PPM = 1000


@dataclass(frozen=True)
class Outcome:
    """A column of the region tables, as a model's dependent variable.

    Attributes:
        column: Its name there.
        title: Its name in a figure or a sentence.
        unit: That of the tables.
        quantity: The map that it averages, if it does.
    """

    column: str
    title: str
    unit: str
    quantity: Quantity | None = None

    @property
    def shown_unit(self) -> str:
        """The unit of the figures and of the page's tables, which is ppb for ppm."""
        return "ppb" if self.unit == "ppm" else self.unit

    @property
    def shown_scale(self) -> int:
        """The factor that takes a value from `unit` to `shown_unit`."""
        return PPB_PER_PPM if self.unit == "ppm" else 1


OUTCOMES = {
    outcome.column: outcome
    for outcome in (
        *(Outcome(q.column, f"Mean {q.title_in_text}", q.unit, q) for q in QUANTITIES),
        Outcome("median_ppm", "Median susceptibility", "ppm", SUSCEPTIBILITY),
        Outcome("sd_ppm", "SD of susceptibility", "ppm"),
        Outcome("volume_mm3", "Volume", "mm^3"),
        Outcome("n_voxels", "Size", "voxels"),
        Outcome("n_lesions", "Number of lesions", "lesions"),
        Outcome("coverage", "Coverage", "share"),
    )
}
DEFAULT_OUTCOME = OUTCOMES[SUSCEPTIBILITY.column]
