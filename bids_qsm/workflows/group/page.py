"""The group's page, and its figures as files."""

import base64
import collections
from collections.abc import Iterator
from typing import Any

import numpy as np

from bids_qsm.findings import FOCI
from bids_qsm.notices import Notice
from bids_qsm.release import __version__
from bids_qsm.reports.group_figures import mean_map_figure, region_figures
from bids_qsm.reports.model_figures import model_figures, voxel_figure
from bids_qsm.reports.model_text import (
    NORMS_SENTENCE,
    RELIABILITY_SENTENCE,
    model_paragraph,
    voxel_sentence,
)
from bids_qsm.reports.pages import data_uri, render
from bids_qsm.reports.pictures import Picture
from bids_qsm.reports.references import cited_in
from bids_qsm.reports.route import people_with_pages
from bids_qsm.reports.thumbnails import thumbnails
from bids_qsm.reports.usual import QUALITY_MEASURES
from bids_qsm.spaces import COARSE_MM, MNI
from bids_qsm.workflows.group.analysis import Analysis
from bids_qsm.workflows.group.cohort import Cohort
from bids_qsm.workflows.group.files import FIGURES, GroupFolder, label_of
from bids_qsm.workflows.group.model import Study
from bids_qsm.workflows.group.shown_tables import (
    shown_counts,
    shown_descriptives,
    shown_effects,
    shown_quality,
    shown_reliability,
    shown_summary,
    shown_z_scores,
)
from bids_qsm.workflows.group.voxelwise import FWHM_MM


def _sample_sentence(cohort: Cohort) -> str:
    """How many scans there were, and why some do not count."""
    people = {result.outputs.entities["sub"] for result in cohort.summarised}
    reasons = collections.Counter(cohort.left_out.values())
    excluded = "; ".join(f"{reason} ({count})" for reason, count in reasons.most_common())
    text = (
        f"Of {len(cohort.results) + len(cohort.failures)} scans, {len(cohort.summarised)} of"
        f" {len(people)} people were summarised (bids-qsm {__version__}, method {cohort.method})."
    )
    if cohort.failures:
        text += f" Scans that could not be processed: {len(cohort.failures)}."
    if excluded:
        text += f" Scans were excluded for these reasons: {excluded}."
    return text


class Page:
    """Draws every figure once for the page, and once as a file, which `files` then holds."""

    def __init__(self, folder: GroupFolder) -> None:
        self._folder, self.files = folder, dict[str, bytes]()
        self._people = {name: place for place, name in enumerate(people_with_pages(folder.root))}

    def _points(self, picture: Picture) -> str:
        """For the page's script: each point's x and y, and its person's place in their list."""
        points = [(*at, self._people[n]) for at, n in picture.people().items() if n in self._people]
        return base64.b64encode(np.array(points, "<u2").tobytes()).decode()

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
                    "points": self._points(picture),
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
        paragraph = model_paragraph(
            design, cohort.method, cohort.pooled[0].reference, regions, sentence
        )
        return {
            "formula": str(design.formula),
            "figures": figures,
            "tables": {a: shown_effects(study, one.effects) for a, one in study.atlases.items()},
            "descriptives": {
                a: shown_descriptives(study, a, analysis.atlases[a].descriptives)
                for a in study.atlases
                if a in analysis.atlases
            },
            "methods": paragraph,
        }

    def _section(
        self, analysis: Analysis, regions: tuple[str, ...], share: float
    ) -> dict[str, Any]:
        cohort, figures = analysis.cohort, []
        measured = {atlas: own for atlas, own in analysis.atlases.items() if atlas != FOCI.suffix}
        for atlas, tables in measured.items():
            pictures = region_figures(tables.frame)
            figures += self._drawn(
                f"atlas-{atlas}_desc-{cohort.method}", pictures, f" (atlas {atlas})"
            )
        pictures = (
            mean_map_figure(m.quantity, m.volumes, len(m.results)) for m in analysis.mean_maps
        )
        figures += self._drawn(f"desc-{cohort.method}", pictures, f" in {MNI} space")
        quality = shown_quality(analysis.quality)
        rows, maps = (
            quality["table"].rows,
            {r.name: r.outputs.figure("chi") for r in cohort.results},
        )
        small = thumbnails([maps.get(row["scan"]) for row in rows], share)
        model = self._model(analysis, analysis.study, regions) if analysis.study else {}
        sentences = [_sample_sentence(cohort), model.get("methods")]
        if any(one.reliability for one in measured.values()):
            sentences.append(RELIABILITY_SENTENCE)
        if analysis.normative:
            sentences.append(NORMS_SENTENCE)
        methods = " ".join(filter(None, sentences))
        return {
            "method": cohort.method,
            "model": model,
            "methods": methods,
            "references": cited_in(methods),
            "figures": figures,
            "summaries": {a: shown_summary(one.summary) for a, one in measured.items()},
            "counts": {
                atlas: shown_counts(analysis.atlases[atlas].descriptives)
                for atlas in analysis.findings
                if atlas in analysis.atlases
            },
            "reliability": {
                atlas: shown_reliability(one.reliability)
                for atlas, one in measured.items()
                if one.reliability
            },
            "norms": {
                atlas: shown_z_scores(table)
                for atlas, table in (
                    analysis.normative.z_scores if analysis.normative else {}
                ).items()
            },
            "folder": "" if self._folder.model_name else "group/",
            "thumbnails": [
                (row, one and data_uri(one)) for row, one in zip(rows, small, strict=True)
            ],
            "quality": quality,
        }

    def render(
        self, analyses: list[Analysis], warnings: list[Notice], regions: tuple[str, ...]
    ) -> str:
        """The page's text. `regions` are --regions."""
        folder = self._folder
        return render(
            "group.html",
            title="Group report" + (f": {folder.model_name}" if folder.model_name else ""),
            warnings=[warning for one in analyses for warning in one.warnings] + warnings,
            sections=[self._section(one, regions, 1 / len(analyses)) for one in analyses],
            people=self._people,
            root=folder.way_to_root,
            measures=QUALITY_MEASURES,
        )
