"""Which of a day's scans were made after a contrast agent, which stays in the blood for hours."""

from collections.abc import Iterable

from bids_qsm.conversion.exports import Export, Visit
from bids_qsm.conversion.series import Series
from bids_qsm.dataset.scans.preparation import stated_agent

DAY_S = 24 * 3600


def _first_stated(exports: Iterable[Export | None]) -> str | None:
    return next(filter(None, (stated_agent(one.facts) for one in exports if one)), None)


def agent_before(visit: Visit, visits: list[Visit]) -> str | None:
    """That of the person's earlier studies of the same day."""
    day, time = visit.facts["StudyDate"], visit.facts["StudyTime"]
    same_day = (v for v in visits if v.person == visit.person and v.facts["StudyDate"] == day != "")
    earlier = (other for other in same_day if other.facts["StudyTime"] < time)
    return _first_stated(export for other in earlier for export in other.exports.values())


def agent_of(series: Series, visit: list[Series]) -> str | None:
    """The label of its ce entity, by itself or by an earlier series of its visit."""

    def is_earlier(other: Series) -> bool:
        then, now = (one.images[0].clock_s if one.images else None for one in (other, series))
        # A visit may run past midnight.
        return 0 < (now - then) % DAY_S < DAY_S / 2 if then and now else other.order < series.order

    return _first_stated(one.export for one in [series, *filter(is_earlier, visit)])
