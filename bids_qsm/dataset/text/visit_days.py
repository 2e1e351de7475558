"""The time between a person's visits: from dates, and where it is unlike the others'."""

import collections
import contextlib
import itertools
import re
import statistics
from collections.abc import Mapping
from datetime import date

DAYS_COLUMN = "days_since_first_visit"
# A missed visit doubles an interval. Where intervals vary anyway, one must also lie this many of
# their typical deviations from the median.
ODD_RATIO, ODD_DEVIATIONS, LEAST_PEOPLE = 1.5, 4.5, 3
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)(?:\d{4}|\d{6})?(?!\d)")


def date_in(text: str) -> date | None:
    """The date in a session's label or an acq_time, as 20240506 or 2024-05-06."""
    with contextlib.suppress(ValueError):
        if match := _DATE.search(text):
            return date(*map(int, match.groups()))
    return None


def odd_intervals(days: Mapping[str, Mapping[str, float]]) -> list[str]:
    """A warning for each session that came much sooner or later after the last than is usual.

    `days` has each person's days since their first visit, by session.
    """
    intervals: dict[object, dict[str, float]] = collections.defaultdict(dict)
    for subject, own in days.items():
        pairs = itertools.pairwise(sorted(own, key=own.__getitem__))
        for number, (last, session) in enumerate(pairs):
            # Sessions that are named by their dates go by their order.
            visit = number if date_in(session) else session
            intervals[visit][f"{subject}'s {session}"] = own[session] - own[last]
    warnings = []
    for own in intervals.values():
        usual = statistics.median(own.values())
        spread = statistics.median(abs(interval - usual) for interval in own.values())
        for name, interval in own.items() if len(own) >= LEAST_PEOPLE else ():
            is_far = not usual / ODD_RATIO <= interval <= usual * ODD_RATIO
            if is_far and abs(interval - usual) > ODD_DEVIATIONS * spread:
                warnings.append(
                    f"{name} came {interval:.0f} days after the visit before it,"
                    f" where the usual interval is {usual:.0f}. If a visit was missed, correct its"
                    f" session's label, or model {DAYS_COLUMN} in place of session."
                )
    return warnings
