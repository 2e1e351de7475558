"""Whether a scan was made after a contrast agent, and which."""

import re

from bids_qsm.conversion.series import Series

# What was typed at the scanner may hold a name, so only these labels reach the dataset.
_AGENTS = {
    "ferumoxytol": re.compile("ferumox|feraheme|rienso", re.I),
    "gadolinium": re.compile(
        "gad|dotarem|clariscan|prohance|multihance|magnevist|omniscan|\\bgd\\b", re.I
    ),
    "iron": re.compile(r"\biron\b|uspio", re.I),
}
UNNAMED_AGENT = "agent"
_NO_AGENT = re.compile(r"(no|none|n|ohne|nein|off|0|[-/.\s]|n/a)*", re.I)
_AFTER_AGENT = re.compile(
    r"\+ ?c(?![a-z])|post.?(contrast|gad|gd|km|ferumox)|(?<![a-z])(gad|gado|ferumoxytol)(?![a-z])",
    re.I,
)
_BEFORE_AGENT = re.compile(r"(?<![a-z])(pre|vor|no|without)", re.I)


def _stated(series: Series) -> str | None:
    """By its own tags, or else by its description."""
    facts = series.export.facts if series.export else {}
    tags = ("ContrastBolusAgent", "ContrastBolusIngredient", "ContrastBolusAgentSequence")
    text = " ".join(facts[tag] for tag in tags if not _NO_AGENT.fullmatch(facts.get(tag, "")))
    if (
        not text
        and _AFTER_AGENT.search(name := series.description)
        and not _BEFORE_AGENT.search(name)
    ):
        text = name
    named = (label for label, words in _AGENTS.items() if words.search(text))
    return next(named, UNNAMED_AGENT) if text else None


def agent_of(series: Series, visit: list[Series]) -> str | None:
    """The label of its ce entity. An agent stays in the blood for the rest of the visit."""

    def is_earlier(other: Series) -> bool:
        then, now = (one.images[0].clock_s if one.images else None for one in (other, series))
        return then < now if then and now else other.order < series.order

    return next(filter(None, map(_stated, [series, *filter(is_earlier, visit)])), None)
