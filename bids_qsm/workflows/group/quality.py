"""The group's quality table: a row for every scan, with what is odd about it."""

from typing import Any

import numpy as np

from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.reports.usual import QUALITY_MEASURES
from bids_qsm.workflows.group.cohort import Cohort
from bids_qsm.workflows.group.tables import (
    DOUBT,
    IDENTITY,
    LEFT_OUT,
    PIPELINE,
    Table,
    identity,
    joined,
)

COLUMNS = [
    *IDENTITY,
    *("status", "outlier", "reason", "n_warnings"),
    *QUALITY_MEASURES,
    *("phase_sign", "protocol"),
    *PIPELINE[1:],
    DOUBT,
    LEFT_OUT,
]
OUTLIER_Z_SCORE = 3.5
MIN_SCANS_FOR_OUTLIERS = 5
# The directions in which a measure is bad, and the least spread assumed, as a share of its median.
OUTLIER_RULES = {
    "snr": ((-1,), 0.08),
    "echo_fit_residual_rad": ((1,), 0.12),
    "unexplained_share": ((1,), 0.08),
    "motion_percent": ((1,), 0.3),
    "coverage": ((-1,), 0.015),
    "brain_volume_ml": ((-1, 1), 0.08),
    # It follows each person's iron, and so differs much among good scans.
    "registration_fit": ((-1,), 0.2),
}
# Still heads have next to no motion, so no share of their median will do.
LEAST_SPREADS = {"motion_percent": 0.08}


def _outlier_reasons(rows: list[dict[str, Any]]) -> list[list[str]]:
    """By the modified z-score (Iglewicz and Hoaglin 1993), which outliers do not distort."""
    reasons: list[list[str]] = [[] for _ in rows]
    for column, (directions, least_spread) in OUTLIER_RULES.items():
        values = np.array([row[column] for row in rows], dtype=float)
        if np.isfinite(values).sum() < MIN_SCANS_FOR_OUTLIERS:
            continue
        median = np.nanmedian(values)
        spread = max(1.4826 * np.nanmedian(np.abs(values - median)), least_spread * abs(median))
        spread = max(spread, LEAST_SPREADS.get(column, 0))
        for direction in directions:
            for index in np.flatnonzero(direction * (values - median) > OUTLIER_Z_SCORE * spread):
                reasons[index].append(
                    f"{'high' if direction > 0 else 'low'} {column} ({values[index]:g}; median"
                    f" {median:g})"
                )
    return reasons


def quality_table(cohort: Cohort, phenotypes: Phenotypes) -> Table:
    """One row for each scan, finished or failed, and for each participant without one."""
    done = [
        identity(result.outputs.entities)
        | {name: getattr(result.record.quality, name) for name in QUALITY_MEASURES}
        | result.pipeline
        | {"status": "done", "n_warnings": len(result.record.warnings), DOUBT: result.doubt}
        | {"phase_sign": result.phase_sign, "protocol": result.protocol}
        | {LEFT_OUT: cohort.left_out.get(result.name, "no")}
        for result in cohort.results
    ]
    rows = []
    for result, row, reasons in zip(cohort.results, done, _outlier_reasons(done), strict=True):
        if result.record.quality.registration_failed:
            reasons.append("registration failed")
        verdict = {"outlier": "yes" if reasons else "no", "reason": "; ".join(reasons) or None}
        rows.append((result.outputs.entities, row | verdict))
    rows += [
        (o.entities, identity(o.entities) | {"status": "failed", "reason": error})
        for o, error in cohort.failures
    ]
    rows += [
        (e, identity(e, scan=False) | {"status": "missing", "reason": "no result"})
        for e in cohort.missing
    ]
    return joined(COLUMNS, sorted(rows, key=lambda pair: pair[0]["sub"]), phenotypes)
