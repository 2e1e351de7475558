"""--reference at the group level: every scan's values are shifted by a row of its own tables."""

from dataclasses import replace

from bids_qsm.anatomy.atlas import Region
from bids_qsm.dataset.text.tables import parse_number, read_table
from bids_qsm.errors import UsageError
from bids_qsm.workflows.group.cohort import Cohort, Result
from bids_qsm.workflows.scan.plan import NO_REFERENCE


def _means_ppm(result: Result) -> dict[str, tuple[str, float | None]]:
    """Each region's name and mean, by that name in lower case. The user's own labels come first."""
    tables, own = result.outputs.tables(result.record) | result.tables, result.record.own_labels
    means = {NO_REFERENCE: (NO_REFERENCE, -(result.record.reference.offset_ppm or 0))}
    found: dict[str, tuple[str, float | None]] = {result.reference.lower(): (result.reference, 0.0)}
    for atlas in sorted(tables, key=lambda name: name not in own):
        for row in read_table(tables[atlas], ("region",)):
            name = Region(row["region"], row["hemisphere"], ()).full_name
            found.setdefault(name.lower(), (name, parse_number(row["mean_ppm"])))
    return found | means


def apply_reference(cohorts: list[Cohort], reference: str) -> None:
    """A scan that has no value for the region is left out, by name."""
    known = dict[str, None]()
    for cohort in cohorts:
        lacking = []
        for place, result in enumerate(cohort.results):
            means = _means_ppm(result)
            known |= dict.fromkeys(means)
            name, mean_ppm = means.get(reference.lower(), (reference, None))
            if mean_ppm is None:
                lacking.append(result.name)
            else:
                cohort.results[place] = replace(result, reference=name, shift_ppm=mean_ppm)
        cohort.leave_out(f"the reference {reference} is n/a in them", lacking)
    if reference.lower() not in known:
        names = ", ".join(name for name in known if not name.endswith(("_l", "_r")))
        raise UsageError(
            "--reference", f"no table has a region {reference!r}", f"There are: {names}."
        )
