"""The group's page, and its figures as files."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from bids_qsm.regression.regions import SIGNIFICANT
from bids_qsm.reports.group_figures import mean_map_figure, region_figures, thumbnail
from bids_qsm.reports.model_figures import model_figures, voxel_figure
from bids_qsm.reports.model_text import model_paragraph, voxel_sentence
from bids_qsm.reports.pages import QUALITY_MEASURES, data_uri, render
from bids_qsm.reports.pictures import Picture
from bids_qsm.spaces import COARSE_MM, MNI
from bids_qsm.workflows.group.analysis import Analysis
from bids_qsm.workflows.group.files import FIGURES, GroupFolder, label_of
from bids_qsm.workflows.group.model import Study
from bids_qsm.workflows.group.pooling import REJECTED
from bids_qsm.workflows.group.quality import COLUMNS, OUTLIER_RULES
from bids_qsm.workflows.group.tables import DOUBT, LEFT_OUT, PIPELINE, Table
from bids_qsm.workflows.group.voxelwise import FWHM_MM


def _shown_summary(summary: Table) -> Table:
    """Both sides together, less the options that all rows share."""
    shared = [c for c in PIPELINE if c != "reference" and len({r[c] for r in summary.rows}) < 2]
    both = [row for row in summary.rows if row["hemisphere"] == "both"]
    return Table([c for c in summary.columns if c not in ("hemisphere", *shared)], both)


def _shown_quality(table: Table) -> dict[str, Any]:
    """The verdicts as one, and what all scans share said once."""
    rows = []
    for row in table.rows:
        doubt = row.get(DOUBT, "no") != "no" and f"in serious doubt ({row[DOUBT]})"
        left_out = row.get(LEFT_OUT, "no") != "no" and f"left out: {row[LEFT_OUT]}"
        notes = [row["status"] == "failed" and "failed", doubt or left_out, row["reason"]]
        note = "; ".join(filter(None, notes))
        name = row["scan"] or "_".join(filter(None, (row["participant_id"], row["session_id"])))
        rows.append(row | {"scan": name, "verdict": note or "fine", "flagged": bool(note)})
    facts = COLUMNS[COLUMNS.index("n_warnings") : COLUMNS.index(DOUBT)]
    values = {c: {row[c] for row in rows if row["status"] == "done"} for c in facts}
    varying = [
        c for c in facts if len(values[c]) > 1 or (c in OUTLIER_RULES and values[c] != {None})
    ]
    return {
        "table": Table(["scan", "verdict", *varying], rows),
        "common": {c: v for c in facts if c not in varying for v in values[c] if v is not None},
        "phenotypes": table.columns[len(COLUMNS) :],
    }


def _shown_effects(study: Study, effects: pd.DataFrame) -> Table:
    """In the figures' unit and words, with q early enough to be seen on a narrow page."""
    outcome, contrasts = study.design.formula.outcome, {c.term: c for c in study.contrasts}
    rows = []
    for row in effects.to_dict("records"):
        contrast, (size, low, high) = (
            contrasts[row["term"]],
            (outcome.shown_scale * row[name] for name in ("estimate", "ci_low", "ci_high")),
        )
        has_size = not pd.isna(size)
        rows.append(
            {name: row[name] for name in ("region", "q", "p", "n", "df", "partial_r")}
            | {"side": row["hemisphere"], "effect": contrast.words, "size": size}
            | {"unit": outcome.shown_unit + contrast.per if has_size else row["note"]}
            | {"95% interval": f"{low:.3g} to {high:.3g}" if has_size else None}
            | {"flagged": row["q"] < SIGNIFICANT}
        )
    columns = ["region", "side", "effect", "q", "p", "size", "unit", "95% interval"]
    return Table([*columns, "partial_r", "n", "df"], rows)


def _shown_descriptives(study: Study, atlas: str, table: Table) -> Table:
    outcome = study.design.formula.outcome
    sides = {(fit.region, fit.hemisphere) for fit in study.atlases[atlas].fits}
    unit, regions = outcome.shown_unit, {region for region, side in sides if side == "both"}
    rows = [
        row | {f"{name} ({unit})": outcome.shown_scale * row[name] for name in ("mean", "sd")}
        for row in table.rows
        if row["outcome"] == outcome.column
        and (row["region"], row["hemisphere"]) in sides
        and (row["hemisphere"] == "both" or row["region"] not in regions)
    ]
    keys = [
        c
        for c in ("hemisphere", "variable", "level", "session_id")
        if len({r[c] for r in rows}) > 1
    ]
    return Table(["region", *keys, "n", f"mean ({unit})", f"sd ({unit})"], rows)


class Page:
    """Draws every figure once for the page, and once as a file, which `files` then holds."""

    def __init__(self, folder: GroupFolder) -> None:
        self._folder, self.files = folder, dict[str, bytes]()

    def _drawn(
        self, prefix: str, pictures: Iterator[Picture], about: str = ""
    ) -> list[dict[str, str]]:
        shown, labels = (
            [],
            {name.partition("_figure-")[2][:-4] for name in self.files if prefix in name},
        )
        for picture in pictures:
            name = f"{FIGURES}/{prefix}_figure-{label_of(picture.name, labels)}.svg"
            self.files[name] = picture.svg()
            link = name if self._folder.model_name else f"group/{name}"
            shown.append(
                {
                    "caption": picture.caption + about,
                    "source": data_uri(picture.raster()),
                    "link": link,
                }
            )
        return shown

    def _model(self, analysis: Analysis, study: Study, regions: tuple[str, ...]) -> dict[str, Any]:
        cohort, design, figures, sentence = analysis.cohort, study.design, [], ""
        for atlas, one in study.atlases.items():
            pictures = model_figures(one.fits, one.effects, design, study.answered)
            figures += self._drawn(
                f"atlas-{atlas}_desc-{cohort.method}", pictures, f" (atlas {atlas})"
            )
        if voxels := analysis.voxels:
            pictures = (
                voxel_figure(design.formula.outcome, t.contrast, voxels.mean, (t.effect, t.t, t.p))
                for t in voxels.terms
            )
            figures += self._drawn(f"desc-{cohort.method}", pictures)
            sentence = voxel_sentence(
                voxels.people,
                voxels.permutations,
                COARSE_MM,
                FWHM_MM,
                is_confined=voxels.is_confined,
            )
        rejected = sum(reason == REJECTED for reason in cohort.left_out.values())
        paragraph, references = model_paragraph(
            design, cohort.method, cohort.pooled[0].reference, regions, rejected, sentence
        )
        return {
            "formula": str(design.formula),
            "figures": figures,
            "tables": {a: _shown_effects(study, one.effects) for a, one in study.atlases.items()},
            "descriptives": {
                a: _shown_descriptives(study, a, analysis.atlases[a].descriptives)
                for a in study.atlases
            },
            "methods": paragraph,
            "references": references,
        }

    def _section(self, analysis: Analysis, regions: tuple[str, ...]) -> dict[str, Any]:
        cohort, figures = analysis.cohort, []
        for atlas, tables in analysis.atlases.items():
            pictures = region_figures(tables.frame)
            figures += self._drawn(
                f"atlas-{atlas}_desc-{cohort.method}", pictures, f" (atlas {atlas})"
            )
        pictures = (
            mean_map_figure(m.quantity, m.volumes, len(m.results)) for m in analysis.mean_maps
        )
        figures += self._drawn(f"desc-{cohort.method}", pictures, f" in {MNI} space")
        quality = _shown_quality(analysis.quality)
        rows = {row["scan"]: row for row in quality["table"].rows}
        small = ((rows[r.name], thumbnail(r.outputs.figure("chi"))) for r in cohort.results)
        return {
            "method": cohort.method,
            "model": analysis.study and self._model(analysis, analysis.study, regions),
            "figures": figures,
            "summaries": {a: _shown_summary(one.summary) for a, one in analysis.atlases.items()},
            "thumbnails": [(row, data_uri(picture)) for row, picture in small if picture],
            "quality": quality,
        }

    def render(
        self, analyses: list[Analysis], warnings: list[str], regions: tuple[str, ...]
    ) -> str:
        """The page's text. `regions` are --regions."""
        folder = self._folder
        return render(
            "group.html",
            title="Group report" + (f": {folder.model_name}" if folder.model_name else ""),
            warnings=warnings,
            sections=[self._section(analysis, regions) for analysis in analyses],
            reports={path.stem for path in folder.root.glob("sub-*.html")},
            root=folder.way_to_root,
            usual={name: measure.usual for name, measure in QUALITY_MEASURES.items()},
        )
