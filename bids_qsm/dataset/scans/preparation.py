"""Whether a scan was made after a contrast agent, or with magnetisation transfer."""

import re
from collections.abc import Mapping

# What was typed at the scanner may hold a name, so only these labels are ever written.
_AGENTS = {
    "ferumoxytol": re.compile("ferumox|feraheme|rienso", re.I),
    "gadolinium": re.compile(
        "(?<![a-z])(gad(?!get)|gd(?![a-z]))|dotarem|clariscan|prohance|multihance|magnevist|omniscan",
        re.I,
    ),
    "iron": re.compile(r"\biron\b|uspio", re.I),
}
UNNAMED_AGENT = "agent"
_AGENT_KEYS = ("ContrastBolusAgent", "ContrastBolusIngredient", "ContrastBolusAgentSequence")
_NO_AGENT = re.compile(r"(no|none|n|ohne|nein|off|0|[-/.\s]|n/a)*", re.I)
_FLUSH = re.compile("saline|nacl|kochsalz", re.I)
_AFTER_AGENT = re.compile(
    r"\+ ?(c|km)(?![a-z])|(post|nach|mit|with|after).?(contrast|kontrast|gad|gd|km)", re.I
)
_BEFORE_AGENT = re.compile(
    r"(?<![a-z])(pre|vor|before|non?|without|ohne)(?=[^a-z]|$|gad|gd|km|fer|[ck]ontrast)", re.I
)


def _named(text: str) -> str | None:
    return next((label for label, words in _AGENTS.items() if words.search(text)), None)


def stated_agent(metadata: Mapping[str, object]) -> str | None:
    """The label of the agent that a series' tags name, or else its description."""
    cells = (str(metadata.get(key) or "") for key in _AGENT_KEYS)
    if text := " ".join(cell for cell in cells if not _NO_AGENT.fullmatch(cell)):
        return _named(text) or (None if _FLUSH.search(text) else UNNAMED_AGENT)
    if _BEFORE_AGENT.search(name := str(metadata.get("SeriesDescription", ""))):
        return None
    # A protocol that merely measures iron is often named for it.
    named = _named(name.lower().replace("iron", ""))
    return named or (UNNAMED_AGENT if _AFTER_AGENT.search(name) else None)


def has_magnetisation_transfer(metadata: Mapping[str, object]) -> bool:
    """By BIDS's key, or by DICOM's words for it."""
    words = " ".join(str(metadata.get(key, "")) for key in ("SequenceVariant", "ScanOptions"))
    is_stated = str(metadata.get("MTState")).lower() == "true"
    return is_stated or bool(re.search("(?<![A-Z])MTC?(?![A-Z])", words))
