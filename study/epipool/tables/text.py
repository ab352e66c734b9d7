"""Bytes to text, and the tidying that every cell and header gets."""

import codecs
import re
import unicodedata

from epipool.errors import InputError
from epipool.tables.options import ReadOptions
from epipool_models.text import fold

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\udc80-\udcff]+")
_LONGEST_QUOTE = 60


def spellings(text: str) -> frozenset[str]:
    return frozenset(text.split("|"))


_BLANK = spellings(
    "|na|n/a|n.a|#n/a|<na>|nan|nat|null|\\n|none|nil|-|--|---|\u2013|\u2014|?|unknown|unk|"
    "not known|missing|not available|not applicable|not recorded|not reported|(blank)"
)


def is_blank(word: str, options: ReadOptions) -> bool:
    """Whether a folded cell says nothing."""
    return word in _BLANK or any(word == fold(text) for text in options.missing)


def choose_encoding(name: str, data: bytes, stated: str | None) -> str:
    """The encoding that the file marks, else the one stated, else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if stated:
        try:
            "".encode(stated)
        except (LookupError, ValueError):
            raise InputError(f"--encoding {stated!r} is not a known text encoding") from None
        return stated
    start = data[:4096]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return encoding
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > 0.02 * len(start):
        raise InputError(f"{name}: this is not a text table; save it as CSV or xlsx")
    return "utf-8"


def has_undecoded_bytes(text: str) -> bool:
    return not text.isascii() and _UNDECODED.search(text) is not None


def as_western(text: str) -> str | None:
    """Read bytes that were not UTF-8 as Windows-1252, or None if they do not look like it.

    Western text has lone accented letters or signs among plain ones; other scripts come in runs.
    """
    if not re.search("[A-Za-z0-9]", text) or any(len(r) > 2 for r in _UNDECODED.findall(text)):
        return None
    try:
        repaired = _UNDECODED.sub(lambda run: _original_bytes(run[0]).decode("cp1252"), text)
    except UnicodeDecodeError:
        return None
    for run in re.findall(r"[^\x00-\x7f]{2,}", repaired):
        if not all(unicodedata.name(letter, "").startswith("LATIN") for letter in run):
            return None
    return repaired


def _original_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def quote(text: str) -> str:
    """A user's text for a message: short, and with nothing that a terminal would act on."""
    text = _UNDECODED.sub("\ufffd", text)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def number_text(value: float) -> str:
    # The exponent keeps 1.125 from looking like a number with a thousands mark.
    return str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\1e0", str(value))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
