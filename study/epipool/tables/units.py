"""Units of time, as headers and cells give them."""

import re

from epipool_models.text import fold

DAYS_IN = {
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}
_SPELLINGS = {
    "minutes": "minute minuten minutos mins",
    "hours": "hour hrs hr h stunden std heures horas",
    "days": "day d tage tagen jours días dias",
    "weeks": "week wks wk wochen semaines semanas",
    "months": "month monate mois meses",
    "years": "year yrs jahre",
}
UNIT_WORDS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}

_NUMBER = r"[-+]?[\d.,]*\d(?:e[-+]?\d+)?"
_PART = re.compile(rf"({_NUMBER}) ?([^\W\d]+)\.?,? ?")
_CLOCK = re.compile(r"\+?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def words_of(header: str) -> list[str]:
    """Folded, and split at punctuation and at the capitals of camelCase."""
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))


def unit_in(header: str) -> str | None:
    """The unit that a header names. The last one counts, as in "day of onset (hours)"."""
    words = words_of(re.sub(r"[dmy]+([-/. ][dmy]+){2}", "", header, flags=re.I))
    # A lone letter is a unit only at the end: "incubation_h", but not "h_onset".
    units = [UNIT_WORDS[w] for w in words if w in UNIT_WORDS and (len(w) > 1 or w == words[-1])]
    return units[-1] if units else "minutes" if words[-2:] == ["in", "min"] else None


def unit_in_title(title: str) -> str | None:
    """A unit other than days that a line of prose gives for the figures below it."""
    named = re.findall(r"(?:\bin |[(\[]|\bunits?\W+)([^\W\d]{2,})", fold(title))
    return next((UNIT_WORDS[w] for w in named if UNIT_WORDS.get(w, "days") != "days"), None)


def duration_parts(word: str) -> list[tuple[str, str | None]]:
    """Each number in a folded cell such as "12 h", "1d 6h" or "36:30", with its unit if any."""
    parts: list[tuple[str, str | None]] = []
    rest = word
    while match := _PART.match(rest):
        if not (unit := (UNIT_WORDS | {"min": "minutes"}).get(match[2])):
            return [(word, None)]
        parts.append((match[1], unit))
        rest = rest[match.end() :]
    if clock := _CLOCK.fullmatch(rest):
        minutes = round(int(clock[2]) + float(clock[3] or 0) / 60)
        return [*parts, (clock[1], "hours"), *[(str(minutes), "minutes")] * bool(minutes)]
    return parts if parts and not rest else [(word, None)]
