"""Reading what people typed, so that spellings which look alike compare equal."""

import re
import unicodedata

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


def tidy(text: str) -> str:
    """Trim, and drop differences that nobody can see."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text.strip()
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def fold(text: str) -> str:
    """A tidy cell as a keyword: one letter case, one width, no final full stop."""
    folded = unicodedata.normalize("NFKC", text).casefold().replace("\u2212", "-")
    return folded.removesuffix(".").strip()
