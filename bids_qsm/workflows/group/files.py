"""The group's tables and maps as files, and the folder that holds one run's."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_qsm.anatomy.focus_table import FOCUS_COLUMNS
from bids_qsm.anatomy.lesions import LESION_COLUMNS
from bids_qsm.anatomy.statistics import COLUMN_DESCRIPTIONS
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.images import encode_image
from bids_qsm.dataset.names import join_entities, loose_entities
from bids_qsm.dataset.text.tables import format_table
from bids_qsm.findings import FOCI
from bids_qsm.quantities import QUANTITIES
from bids_qsm.regression import norms, reliability
from bids_qsm.regression.regions import COLUMNS
from bids_qsm.regression.voxels import CLUSTER_FORMING_P, SEED
from bids_qsm.reports.model_text import fit_in_words
from bids_qsm.spaces import Space
from bids_qsm.workflows.group.analysis import Analysis
from bids_qsm.workflows.group.findings import VERDICT
from bids_qsm.workflows.group.maps import MeanMap
from bids_qsm.workflows.group.model import Study
from bids_qsm.workflows.group.normative import SCAN_COLUMNS
from bids_qsm.workflows.group.tables import DOUBT, LEFT_OUT, Table
from bids_qsm.workflows.group.voxelwise import FWHM_MM, SPACE, VoxelResults
from bids_qsm.workflows.scan.resampling import image_in, template_grid

Files = Iterator[tuple[str, bytes | str]]
FIGURES = "figures"
_OURS = re.compile(
    r"(atlas-[^_]+_|space-[^_]+_(res-\d+_)?)?desc-[^_]+_"
    rf"(stats|summary|descriptives|reliability|zscores|qc|lesions|foci|model|(contrast|figure)-.+"
    r"|stat-(mean|sd|count)_"
    rf"({'|'.join(quantity.suffix for quantity in QUANTITIES)}))\.(tsv|json|nii\.gz|svg)"
)
_OF_A_MODEL = re.compile(r".*_(model\.|contrast-|descriptives\.|figure-).*")
_VERDICT = {"Description": "The reader's, from --exclude. It has overruled rim or counted"}
_SIDECARS: dict[str, dict[str, Any]] = {
    "stats": {
        "Description": "Every scan's regions, joined to participants.tsv and sessions.tsv",
        **COLUMN_DESCRIPTIONS,
        DOUBT: {"Description": "The checks that put this scan in serious doubt, or no"},
        LEFT_OUT: {"Description": "Why this scan is in no summary or model, or no"},
    },
    "summary": {
        "Description": (
            "Statistics of the scans' mean_ppm; different references, backgrounds, weights,"
            " regularisations and releases have their own rows"
        )
    },
    "descriptives": {
        "Description": "People, mean and SD of each outcome, by a variable's level and by session"
    },
    "lesions": {"Description": "Every scan's lesions", **LESION_COLUMNS, VERDICT: _VERDICT},
    "foci": {"Description": "Every scan's foci", **FOCUS_COLUMNS, VERDICT: _VERDICT},
    "qc": {
        "Description": (
            "Quality of each scan;"
            " outliers lie beyond a modified z-score of 3.5, or failed registration"
        )
    },
}
_STATISTICS = {
    "effect": "The term's coefficient",
    "t": "Its t statistic",
    "pfwe": "Two-sided p of the voxel's cluster, corrected for the family-wise error; else 1",
}


@dataclass(frozen=True)
class GroupFolder:
    """Where one run's results go: `group`, or for a named model a folder within that."""

    root: Path
    model_name: str | None

    @property
    def path(self) -> Path:
        """The folder that this run's tables and maps go into."""
        group = self.root / "group"
        return group / f"model-{self.model_name}" if self.model_name else group

    @property
    def page(self) -> Path:
        """The path of this run's report."""
        return (self.path if self.model_name else self.root) / "group.html"

    @property
    def way_to_root(self) -> str:
        """The start of a link from the report to a participant's."""
        return "../../" if self.model_name else ""

    def clear(self, method: str | None) -> None:
        """Remove earlier runs' files. Beside one chosen `method`, others keep their summaries."""
        for path in (*self.path.glob("*"), *self.path.glob(f"{FIGURES}/*")):
            is_other = method and loose_entities(path.name).get("desc", "") not in (
                quantity.desc(method, resampled=True) for quantity in QUANTITIES
            )
            if _OURS.fullmatch(path.name) and (not is_other or _OF_A_MODEL.fullmatch(path.name)):
                path.unlink()


def _table(stem: str, table: Table, sidecar: dict[str, Any]) -> Files:
    yield f"{stem}.json", to_json(sidecar)
    yield f"{stem}.tsv", format_table(table.columns, table.rows)


def _described(columns: dict[str, str]) -> dict[str, Any]:
    return {column: {"Description": text} for column, text in columns.items()}


def _image(stem: str, space: Space, volume: np.ndarray, sidecar: dict[str, Any]) -> Files:
    yield f"{stem}.json", to_json(sidecar)
    yield f"{stem}.nii.gz", encode_image(image_in(space, template_grid(space)[1], volume))


def _mean_map(method: str, one: MeanMap) -> Files:
    prefix = join_entities(one.space.entities | {"desc": one.quantity.desc(method, resampled=True)})
    about = {"Scans": [result.name for result in one.results], **one.results[0].pipeline}
    for statistic, volume in one.volumes.items():
        unit = {"Units": "scans" if statistic == "count" else one.quantity.unit}
        yield from _image(
            f"{prefix}_stat-{statistic}_{one.quantity.suffix}", one.space, volume, unit | about
        )


def _model_tables(method: str, study: Study) -> Files:
    design = study.design
    about = {
        "Model": str(design.formula),
        "Outcome": design.formula.outcome.title,
        "Fit": fit_in_words(design),
        "ReferenceLevels": {name: levels[0] for name, levels in design.levels.items()},
        "Centres": {n: centre for n, centre in design.centres.items() if n not in design.regional},
        "Terms": {contrast.term: contrast.words for contrast in study.contrasts},
        "Scans": list(design.visits.index),
        "Notes": study.notes,
        **_described(COLUMNS),
    }
    for atlas, one in study.atlases.items():
        table = Table(list(COLUMNS), one.effects.to_dict("records"))
        yield from _table(f"atlas-{atlas}_desc-{method}_model", table, about)


def label_of(term: str, taken: set[str]) -> str:
    """A term or a column as a BIDS label that is not yet `taken`, and then is."""
    label = re.sub(r"[^A-Za-z0-9]", "", term.replace(":", "X"))
    taken.add(label := label if label and label not in taken else f"{label}term{len(taken) + 1}")
    return label


def _voxel_maps(method: str, study: Study, voxels: VoxelResults) -> Files:
    formula, labels = study.design.formula, set[str]()
    for one in voxels.terms:
        about = {
            "Model": str(formula),
            "Term": one.contrast.term,
            "Meaning": one.contrast.words,
            "Scans": voxels.scans,
            "Permutations": voxels.permutations,
            "Seed": SEED,
            "SmoothingFWHM": FWHM_MM,
            "ClusterFormingP": CLUSTER_FORMING_P,
        }
        names = SPACE.entities | {"desc": method, "contrast": label_of(one.contrast.term, labels)}
        for (name, text), volume in zip(
            _STATISTICS.items(), (one.effect, one.t, one.p), strict=True
        ):
            own = {"Description": text} | (
                {"Units": formula.outcome.unit} if name == "effect" else {}
            )
            yield from _image(
                f"{join_entities(names)}_stat-{name}_statmap", SPACE, volume, own | about
            )


def analysis_files(analysis: Analysis) -> Files:
    """Each file's name and content."""
    method = analysis.cohort.method
    yield from _table(f"desc-{method}_qc", analysis.quality, _SIDECARS["qc"])
    for suffix, table in analysis.findings.items():
        yield from _table(f"desc-{method}_{suffix}", table, _SIDECARS[suffix])
    for atlas, tables in analysis.atlases.items():
        # Foci are counted, and have no mean to summarise.
        summary = () if atlas == FOCI.suffix else ("summary",)
        for kind in ("stats", *summary, "descriptives"):
            yield from _table(
                f"atlas-{atlas}_desc-{method}_{kind}", getattr(tables, kind), _SIDECARS[kind]
            )
        if tables.reliability:
            stem = f"atlas-{atlas}_desc-{method}_reliability"
            yield from _table(stem, tables.reliability, _described(reliability.COLUMNS))
    if analysis.normative:
        yield f"desc-{method}_norms.json", analysis.normative.saved.to_json()
        for atlas, table in analysis.normative.z_scores.items():
            about = {"Model": analysis.normative.saved.model} | _described(
                norms.COLUMNS | SCAN_COLUMNS
            )
            yield from _table(f"atlas-{atlas}_desc-{method}_zscores", table, about)
    for one in analysis.mean_maps:
        yield from _mean_map(method, one)
    if analysis.study:
        yield from _model_tables(method, analysis.study)
    if analysis.study and analysis.voxels:
        yield from _voxel_maps(method, analysis.study, analysis.voxels)
