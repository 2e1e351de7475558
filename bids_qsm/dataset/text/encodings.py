"""Turning a text file's bytes into text, and knowing when that took a guess."""

import codecs
import re
from collections.abc import Iterator

WESTERN = "cp1252"
# What Windows saves in, by Python's name and by the one that its users know.
CODE_PAGES = {
    WESTERN: "Windows-1252",
    "cp1251": "Windows-1251",
    "cp932": "Shift-JIS",
    "gbk": "GBK",
    "cp949": "EUC-KR",
    "cp950": "Big5",
    "cp1253": "Windows-1253",
    "cp1255": "Windows-1255",
    "cp1256": "Windows-1256",
}
_WORD_WITH_HIGH_BYTES = re.compile(rb"[^\s,;]*[\x80-\xff][^\s,;]*")
_UNIT_SIGNS = "°µ²³±×–—€£\xa0".encode(WESTERN)
SAMPLE_BYTES = 2**16


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(WESTERN, "replace"), error.end


codecs.register_error("bids-qsm-cp1252", _as_western)


def _marked_encoding(raw: bytes) -> str | None:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in raw[:2]:
        return "utf-16-le" if raw[0] else "utf-16-be"
    return None


def _is_valid(raw: bytes, encoding: str) -> bool:
    return raw.decode(encoding, "replace").count("\ufffd") == 0


def _looks_western(word: bytes) -> bool:
    """Accents are a minority of a word's letters, where other scripts have little else."""
    letters = word.translate(None, _UNIT_SIGNS)
    return 2 * sum(byte > 127 for byte in letters) < len(letters) or letters.isascii()


def _likely_code_pages(raw: bytes) -> list[str]:
    """Judged by the words that are not ASCII, since a table's numbers say nothing."""
    # Imported late, since few files need it.
    from charset_normalizer import from_bytes

    words = [w for w in _WORD_WITH_HIGH_BYTES.findall(raw) if not _is_valid(w, "utf-8")]
    possible = [name for name in CODE_PAGES if _is_valid(raw, name)]
    if 2 * sum(map(_looks_western, words)) > len(words) or not possible:
        return list(dict.fromkeys([WESTERN, *possible]))
    sample = b" ".join(words[:SAMPLE_BYTES])
    matches = from_bytes(sample, cp_isolation=[name for name in possible if name != WESTERN])
    return list(
        dict.fromkeys([*[m.encoding for m in matches if m.encoding in possible], *possible])
    )


def decodings(raw: bytes) -> Iterator[tuple[str, str | None]]:
    """The text, likeliest reading first, each with the name of its encoding if that is a guess."""

    def tidy(text: str) -> str:
        return text.lstrip("\ufeff").rstrip("\x1a\x00")

    if encoding := _marked_encoding(raw):
        yield tidy(raw.decode(encoding, "replace")), None
        return
    try:
        yield tidy(raw.decode("utf-8")), None
        return
    except UnicodeDecodeError:
        pass
    for name in _likely_code_pages(raw):
        # Byte by byte, because a file that several editors have touched can hold UTF-8 too.
        text = raw.decode("utf-8", "bids-qsm-cp1252") if name == WESTERN else raw.decode(name)
        yield tidy(text), CODE_PAGES[name]
