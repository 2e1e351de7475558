"""The group's page, and its figures as files."""

import base64
import collections
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from bids_qsm.findings import FOCI
from bids_qsm.notices import Notice
from bids_qsm.quantities import QUANTITIES
from bids_qsm.regression.outcomes import OUTCOMES
from bids_qsm.reports.group_figures import mean_map_figure, region_figures
from bids_qsm.reports.model_figures import model_figures, voxel_figure
from bids_qsm.reports.pages import data_uri, render
from bids_qsm.reports.pictures import Picture
from bids_qsm.reports.references import cited_in
from bids_qsm.reports.study import editing_study, people_with_pages, person_of, view_name
from bids_qsm.reports.thumbnails import thumbnails
from bids_qsm.workflows.group import shown_tables, words
from bids_qsm.workflows.group.analysis import Analysis
from bids_qsm.workflows.group.brain_effects import brain_figures
from bids_qsm.workflows.group.files import FIGURES, GroupFolder, label_of
from bids_qsm.workflows.group.model import Study
from bids_qsm.workflows.group.review import Entry, entries_of, gather_notices

# The columns that can be picked, by their names on the page.
_OUTCOMES = {
    **{quantity.title: OUTCOMES[quantity.column] for quantity in QUANTITIES},
    "Corrected susceptibility": OUTCOMES["corrected_ppm"],
    "Volume": OUTCOMES["volume_mm3"],
}
_MAPPED = [quantity.column for quantity in QUANTITIES]
# By view, and then by part.
Gallery = dict[str, dict[str, dict[str, Any]]]


class Page:
    """`files` gathers the figures that it draws."""

    def __init__(self, folder: GroupFolder, analyses: list[Analysis]) -> None:
        self._folder, self.files = folder, dict[str, bytes]()
        self._analyses = [(analysis, entries_of(analysis)) for analysis in analyses]
        self._people = set(people_with_pages(folder.root))
        self._way_to_files = "" if folder.model_name else "group/"
        # The scans and people that points lead to, each with its place in the page's list.
        self._targets = collections.defaultdict[str, int](itertools.count().__next__)

    def _points(self, picture: Picture) -> str:
        """For the page's script: each point's x and y, and its place among the targets."""
        own = ((at, n) for at, n in picture.people().items() if person_of(n) in self._people)
        points = [(*at, self._targets[name]) for at, name in own]
        return base64.b64encode(np.array(points, "<u2").tobytes()).decode()

    def _drawn(self, prefix: str, pictures: Iterable[Picture]) -> Gallery:
        labels = {name.partition("_figure-")[2][:-4] for name in self.files if prefix in name}
        gallery: Gallery = {}
        for picture in pictures:
            name = f"{FIGURES}/{prefix}_figure-{label_of(picture.name, labels)}.svg"
            self.files[name] = picture.svg()
            gallery.setdefault(picture.view, {})[picture.part] = {
                "caption": picture.caption,
                "source": data_uri(self.files[name]),
                "link": self._way_to_files + name,
                "points": self._points(picture),
                "size": [round(side) for side in picture.figure.bbox.size],
            }
        return gallery

    def _model(self, analysis: Analysis, study: Study, entries: list[Entry]) -> dict[str, Any]:
        method, design, atlases = analysis.cohort.method, study.design, {}
        for atlas, one in study.atlases.items():
            pictures = itertools.chain(
                brain_figures(study, atlas, entries),
                model_figures(one.fits, one.effects, design, study.answered),
            )
            atlases[atlas] = {
                "figures": self._drawn(f"atlas-{atlas}_desc-{method}", pictures),
                "effects": shown_tables.shown_effects(study, one.effects),
                "groups": shown_tables.shown_groups(study, one),
            }
        maps = []
        if voxels := analysis.voxels:
            maps = [
                voxel_figure(design.formula.outcome, t.contrast, voxels.mean, (t.effect, t.t, t.p))
                for t in voxels.terms
            ]
        drawn = self._drawn(f"desc-{method}", maps)
        return {"formula": str(design.formula), "atlases": atlases, "voxels": drawn}

    def _regions(self, analysis: Analysis) -> dict[str, dict[str, Any]]:
        """By atlas, and then by quantity."""
        atlases: dict[str, dict[str, Any]] = {}
        for atlas, tables in analysis.atlases.items():
            prefix = f"atlas-{atlas}_desc-{analysis.cohort.method}"
            for name, outcome in _OUTCOMES.items():
                if atlas != FOCI.suffix and tables.frame[outcome.column].notna().any():
                    is_map = outcome.column in _MAPPED
                    pictures = region_figures(tables.frame, outcome) if is_map else ()
                    atlases.setdefault(atlas, {})[name] = {
                        "figures": self._drawn(prefix, pictures),
                        "table": shown_tables.shown_summary(tables.frame, outcome),
                    }
        return atlases

    def _section(
        self,
        analysis: Analysis,
        entries: list[Entry],
        notes: list[Notice],
        regions: tuple[str, ...],
    ) -> dict[str, Any]:
        cohort, methods = analysis.cohort, words.methods_of(analysis, regions)
        figures = [one.result.outputs.figure("chi") if one.result else None for one in entries]
        small = thumbnails(figures, 1 / len(self._analyses))
        means = {
            one.quantity.title: self._drawn(
                f"desc-{cohort.method}",
                [mean_map_figure(one.quantity, one.volumes, len(one.results))],
            )
            for one in analysis.mean_maps
        }
        counted = {k: analysis.atlases[k] for k in analysis.findings if k in analysis.atlases}
        z_scores = analysis.normative.z_scores if analysis.normative else {}
        return {
            "method": cohort.method,
            "sample": words.sample_of(cohort),
            "entries": entries,
            "thumbnails": [one and data_uri(one) for one in small],
            "notices": gather_notices(analysis, entries, notes),
            "findings": words.findings_of(analysis),
            "model": analysis.study and self._model(analysis, analysis.study, entries),
            "regions": self._regions(analysis),
            "means": means,
            "counts": {
                kind: {
                    "Each scan": shown_tables.shown_totals(shown_tables.totals_of(one.frame)),
                    "Means": shown_tables.shown_counts(one.descriptives),
                }
                for kind, one in counted.items()
            },
            "reliability": {
                atlas: shown_tables.shown_reliability(one.reliability)
                for atlas, one in analysis.atlases.items()
                if one.reliability and atlas != FOCI.suffix
            },
            "norms": {atlas: shown_tables.shown_z_scores(one) for atlas, one in z_scores.items()},
            "quality": shown_tables.shown_quality(entries),
            "participants": shown_tables.shown_participants(entries, analysis.quality),
            "methods": methods,
            "references": cited_in(methods),
        }

    def _given(self) -> dict[str, dict[str, str]]:
        given: dict[str, dict[str, str]] = {}
        for analysis, _ in self._analyses:
            for (scan, finding), word in analysis.cohort.given.items():
                given.setdefault(view_name(scan, analysis.cohort.method), {})[finding] = word
        return given

    def _maps(self) -> dict[str, str]:
        results = (result for one, _ in self._analyses for result in one.cohort.results)
        return {view_name(r.name, r.outputs.method): r.record.map_id for r in results}

    def render(self, notes: list[Notice], regions: tuple[str, ...], written: list[str]) -> str:
        """The page's text. `regions` are --regions, and `written` the names of the other files."""
        folder = self._folder
        sections = [self._section(*pair, notes, regions) for pair in self._analyses]
        return render(
            "group.html",
            title="Group report" + (f": {folder.model_name}" if folder.model_name else ""),
            sections=sections,
            people=self._people,
            root=folder.way_to_root,
            page=folder.page.relative_to(folder.root).as_posix(),
            targets=list(self._targets),
            applied=self._given(),
            files={n: self._way_to_files + n for n in written if not n.endswith(".json")},
        )

    def list_in_study(self, *, has_verdicts: bool) -> None:
        """Tell the people's pages of this one's order of need, and of what --exclude gave."""
        page, given = self._folder.page.relative_to(self._folder.root).as_posix(), self._given()
        order = [
            view_name(entry.name, analysis.cohort.method)
            for analysis, entries in self._analyses
            for entry in entries
            if entry.row["status"] != "missing" and person_of(entry.name) in self._people
        ]
        with editing_study(self._folder.root) as study:
            for name, map_id in self._maps().items():
                study.set_map(name, map_id)
                if has_verdicts:
                    study.given.pop(name, None)
            study.given.update(given)
            study.groups.pop(page, None)
            study.groups[page] = tuple(order)
