"""The measured columns that can stand left of the ~."""

from dataclasses import dataclass

from bids_qsm.quantities import PPB_PER_PPM, QUANTITIES, SUSCEPTIBILITY, Quantity
from bids_qsm.regression.families import POISSON, Family

LESION_PREFIX = "lesion_"
SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Outcome:
    """A model's dependent variable.

    Attributes:
        column: Its name in the tables.
        title: Its name in a figure or a sentence.
        unit: That of the tables.
        quantity: The map that it averages, if it does.
        family: That of a count or a yes-or-no outcome, whose effects are logarithms of ratios.
    """

    column: str
    title: str
    unit: str
    quantity: Quantity | None = None
    family: Family | None = None

    @property
    def is_of_lesions(self) -> bool:
        """Whether it is a column of the lesion table, with a value for each lesion."""
        return self.column.removeprefix("log(").removesuffix(")") in _BY_LESION

    @property
    def effect_unit(self) -> str:
        """The unit of a model's estimates."""
        return f"log {self.family.ratio}" if self.family else self.unit

    @property
    def is_ratio(self) -> bool:
        """Whether those are logarithms of ratios."""
        return self.effect_unit.startswith("log ")

    @property
    def shown_unit(self) -> str:
        """The unit of the figures and of the page's tables, which is ppb for ppm."""
        return {"ppm": "ppb", "mm^3": "mm³"}.get(self.unit, self.unit)

    @property
    def shown_scale(self) -> int:
        """The factor that takes a value from `unit` to `shown_unit`."""
        return PPB_PER_PPM if self.unit == "ppm" else 1


OUTCOMES = {
    outcome.column: outcome
    for outcome in (
        *(Outcome(q.column, f"Mean {q.title_in_text}", q.unit, q) for q in QUANTITIES),
        Outcome("median_ppm", "Median susceptibility", "ppm", SUSCEPTIBILITY),
        Outcome("trimmed_ppm", "Trimmed mean susceptibility", "ppm", SUSCEPTIBILITY),
        Outcome(
            "corrected_ppm", "Susceptibility, corrected for partial volume", "ppm", SUSCEPTIBILITY
        ),
        Outcome("sd_ppm", "SD of susceptibility", "ppm"),
        Outcome("volume_mm3", "Volume", "mm^3"),
        Outcome("n_voxels", "Size", "voxels"),
        Outcome("n_lesions", "Number of lesions", "lesions", family=POISSON),
        Outcome("coverage", "Coverage", "share"),
        Outcome("n_rims", "Number of paramagnetic rim lesions", "lesions", family=POISSON),
        Outcome("rim_volume_mm3", "Volume of paramagnetic rim lesions", "mm^3"),
        Outcome("n_microbleeds", "Number of microbleeds", "foci", family=POISSON),
        Outcome("n_calcifications", "Number of calcifications", "foci", family=POISSON),
    )
}
# Those that a region has on a continuous scale, and so can have norms and a reliability.
REGION_OUTCOMES = tuple(
    one
    for one in OUTCOMES.values()
    if one.quantity or one.column in ("volume_mm3", "rim_volume_mm3")
)
_OF_LESIONS = (
    *(OUTCOMES[q.column] for q in QUANTITIES),
    *(OUTCOMES[column] for column in ("median_ppm", "sd_ppm", "volume_mm3")),
    Outcome("rim_ppm", "Susceptibility of the outer part", "ppm"),
    Outcome("core_ppm", "Susceptibility of the core", "ppm"),
    Outcome("rim_minus_core_ppm", "Outer part less core", "ppm"),
    Outcome("surround_ppm", "Susceptibility of the surround", "ppm"),
    Outcome("contrast_ppm", "Contrast against the surround", "ppm"),
    Outcome("rim", "Presence of a rim", "share"),
    Outcome("rim_score", "Rim score", "score"),
    Outcome("rim_height_ppm", "Height of the rim", "ppm"),
    Outcome("rim_completeness", "Completeness of the rim", "share"),
)
_BY_LESION = {
    own.column: own
    for one in _OF_LESIONS
    for own in [Outcome(LESION_PREFIX + one.column, f"{one.title}, by lesion", one.unit)]
}
OUTCOMES |= _BY_LESION
DEFAULT_OUTCOME = OUTCOMES[SUSCEPTIBILITY.column]
