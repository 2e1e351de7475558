"""The model's regional effects on one of the cohort's own brains, which suits any atlas."""

import contextlib
import math
from collections.abc import Iterator

from bids_qsm.anatomy.atlas import regions_of
from bids_qsm.anatomy.whole_brain import parcels
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.labels.label_files import read_label_names
from bids_qsm.errors import BidsQsmError
from bids_qsm.findings import FINDINGS
from bids_qsm.quantities import SUSCEPTIBILITY
from bids_qsm.reports.effect_map import RegionEffect, effect_map, effect_picture
from bids_qsm.reports.model_text import shown_size, shown_unit
from bids_qsm.reports.pictures import Picture
from bids_qsm.reports.region_names import title_of
from bids_qsm.workflows.group.model import Study
from bids_qsm.workflows.group.review import Entry


def brain_figures(study: Study, atlas: str, entries: list[Entry]) -> Iterator[Picture]:
    """One for each effect, on the scan that least needs a look. None if its images are gone."""
    results = (one.result for one in sorted(entries, key=lambda one: one.need) if one.result)
    result = next((r for r in results if atlas in r.tables and r.name in study.design.visits), None)
    formula = study.design.formula
    if result is None or not formula.is_by_region or atlas in (kind.suffix for kind in FINDINGS):
        return
    with contextlib.suppress(BidsQsmError, OSError):
        image = open_image(result.outputs.map_path(SUSCEPTIBILITY))
        labels = open_image(result.outputs.path("dseg.nii.gz", atlas=atlas)).read().astype("int32")
        names = read_label_names(result.outputs.path("dseg.tsv", atlas=atlas))
        wholes = parcels.names_and_wholes()[1] if atlas == parcels.NAME else None
        indices = {(one.name, one.hemisphere): one.indices for one in regions_of(names, wholes)}
        chi_ppm, table = image.read(), study.atlases[atlas].effects.dropna(subset=["estimate", "q"])
        is_ratio = formula.outcome.is_ratio
        # The model's own question comes first.
        for contrast in sorted(study.answered, key=lambda c: {*c.variables} != {*formula.question}):
            effects = [
                RegionEffect(
                    title_of(*key), indices[key], math.log(size) if is_ratio else size, row["q"]
                )
                for row in table[table["term"] == contrast.term].to_dict("records")
                if (key := (row["region"], row["hemisphere"])) in indices
                for size in [shown_size(formula.outcome, contrast, row["estimate"])]
                if size > 0 or not is_ratio
            ]
            unit = ("log " if is_ratio else "") + shown_unit(formula.outcome, contrast)
            if drawn := effect_map(chi_ppm, labels, image.voxel_mm, effects, unit or "effect"):
                yield effect_picture(contrast.term, contrast.words, result.name, *drawn)
