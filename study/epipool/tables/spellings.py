"""The names of the columns, and the everyday ways of writing each."""

from collections.abc import Iterable
from itertools import product

COARSE = ("EL", "ER", "SL", "SR")
EPIDIST = ("pdate_lwr", "pdate_upr", "sdate_lwr", "sdate_upr", "obs_date")

# For each window, the sets of columns that can give it. The first set present wins.
WINDOWS = {
    "exposure": (
        ("EL", "ER"),
        ("pdate_lwr", "pdate_upr"),
        ("exposure_start", "exposure_end", "exposure"),
    ),
    "onset": (("SL", "SR"), ("sdate_lwr", "sdate_upr"), ("onset_start", "onset_end", "onset")),
    "infector_exposure": (
        ("infector_exposure_start", "infector_exposure_end", "infector_exposure"),
    ),
    "infector_onset": (("infector_onset_start", "infector_onset_end", "infector_onset"),),
    "followed_from": (("followed_from",),),
    "followed_to": (("obs_date",), ("followed_to",)),
}
DELAYS = ("delay", "serial_interval", "delay_min", "delay_max")


def columns_of(window: str) -> tuple[str, ...]:
    return tuple(name for names in WINDOWS[window] for name in names)


TIME_COLUMNS = tuple(name for window in WINDOWS for name in columns_of(window))
# A date's time of day, when that has a column of its own, is the field of this name plus CLOCK.
CLOCK = "_time"
CLOCKED = ("date", *(name for name in TIME_COLUMNS if name not in COARSE + EPIDIST))
# A pair's infectee is the row's own case.
ALIASES = {
    f"infectee_{name}": name for window in ("exposure", "onset") for name in WINDOWS[window][-1]
}


def _words(text: str) -> list[str]:
    return text.split("|")


def _joined(*parts: Iterable[str]) -> list[str]:
    return [" ".join(words) for words in product(*parts)]


def _bound(subjects: list[str], either_side: str, only_after: str) -> list[str]:
    # "to" and "from" count only after the subject: "time to onset" is not the end of a window.
    after = _words(f"{either_side}|{only_after}")
    return _joined(subjects, after) + _joined(_words(either_side), subjects)


_START = "start|begin|beginning|first|earliest|lower|lower bound|lwr|min|left", "from|since|l"
_END = "end|stop|last|latest|upper|upper bound|upr|max|right", "to|until|till|r"
_ONSET = _words("onset|symptom onset|symptoms onset|onset symptoms|illness onset|onset illness")
_ONSET += _words("sx onset|disease onset|onset window")
_EXPOSURE = _words("exposure|exposed|expo|exp|exposure window|exposure period|possible exposure")
_EXPOSURE += ["infection window"]
_INFECTOR = _words("infector|source|source case|index|index case|primary|primary case|donor")
_INFECTEE = _words("infectee|secondary|secondary case|recipient")
_DELAY = _words("delay|incubation|incubation period|inkubationszeit")
_COUNT = _words("n|count|counts|freq|frequency")
_FOLLOWED = _words("followed|follow up|followed up|observation|observed|monitoring|fu")
_PERSON = _words("person|case|patient|participant|subject|individual|user")
_ID = _words("id|uid|pid|identifier") + _joined(_PERSON, _words("id|number|no|code"))
_ID += _words("person|patient|participant|subject|individual")


def _of(party: list[str], subjects: list[str]) -> list[str]:
    return _joined(party, subjects) + _joined(subjects, party)


def _window(name: str, subjects: list[str], alone: list[str]) -> dict[str, list[str]]:
    return {
        name: alone,
        f"{name}_start": _bound(subjects, *_START),
        f"{name}_end": _bound(subjects, *_END),
    }


def _party(letter: str, digit: str, others: str) -> list[str]:
    named = _joined([*_PERSON, "id"], [letter, digit])
    return [letter, f"{letter} id", *named, *_joined(named, ["id"]), *_words(others)]


SPELLINGS: dict[str, dict[str, list[str]]] = {
    "people": {
        "id": _ID,
        **_window(
            "onset",
            _ONSET + _of(_INFECTEE, _ONSET),
            [
                *_ONSET,
                *_of(_INFECTEE, _ONSET),
                *_words("symptom start|symptoms start|start symptoms|first symptoms"),
            ],
        ),
        **_window("exposure", _EXPOSURE + _of(_INFECTEE, _EXPOSURE), _of(_INFECTEE, _EXPOSURE)),
        **_window("infector_onset", _of(_INFECTOR, _ONSET), _of(_INFECTOR, _ONSET)),
        **_window("infector_exposure", _of(_INFECTOR, _EXPOSURE), _of(_INFECTOR, _EXPOSURE)),
        "delay": [*_DELAY, *_joined(_DELAY, ["days", "in days"])],
        "delay_min": _of(_DELAY, _words("min|minimum|shortest")),
        "delay_max": _of(_DELAY, _words("max|maximum|longest")),
        "serial_interval": _words("serial interval days|serial interval in days|serial int"),
        "unit": _words("units|time unit|time units|delay unit|incubation unit"),
        "infector_id": [
            *_joined(_words("infector|source|source case|parent"), _words("id|no|number")),
            *_words("infector|infected by|infected by id|source case|id infector|id source"),
        ],
        "count": [*_COUNT, *_words("cases|n cases|number cases|no cases|case count|n pairs")],
        "followed_from": _bound(_FOLLOWED, *_START),
        "followed_to": [*_bound(_FOLLOWED, *_END), "cut off"],
        "infected": _words("is infected|was infected|ever infected"),
        "index_case": _words("is index|is index case|primary case|index patient"),
        "household": [
            *_joined(_words("household|hh|family|home"), _words("id|no|number|code|name")),
            "hh",
        ],
        "household_size": _words("hh size|family size|size household|number in household"),
        **{name: [] for name in COARSE},
        **{name: [name.replace("date", "time")] for name in EPIDIST},
    },
    "tests": {
        "id": _ID,
        "date": [],
        "kind": _words("type|test|test type|test kind|type test|kind test|test name|assay|method"),
        "result": _words("results|test result|outcome|test outcome|is positive"),
        "days_since_onset": [
            *_joined(["days", ""], _words("since|from|after|post"), [*_ONSET, "symptoms"]),
            *_words("dpo|dpso|dso"),
        ],
        "tested": [*_COUNT, *_words("n tested|number tested|total tested|tests|n tests|total")],
        "positive": [
            *_of(_words("n|number|test|tests"), _words("pos|positive")),
            "pos",
            "positives",
        ],
        "negative": [
            *_of(_words("n|number|test|tests"), _words("neg|negative")),
            "neg",
            "negatives",
        ],
    },
    "contacts": {
        "date": [],
        "a": _party("a", "1", "from|from id|source|source id|ego|i"),
        "b": _party("b", "2", "to|to id|target|target id|alter|j"),
        "weight": _words("contact weight|weights"),
        "known": _words("is known|known contact|known pair"),
    },
}
# Spellings that count only beside another field, since alone they could mean anything.
BESIDE = {
    "household": {
        "household_size": _words("size"),
        "infected": _words("inf"),
        "index_case": _words("index"),
        "followed_to": _words("end"),
    },
    "infector_id": {"id": _words("case|infectee|infectee id|no|nr|number|name")},
}
CLOCK_WORDS = {"time", "hour", "clock", "hhmm", "uhrzeit", "zeit", "heure", "hora"}
DATE_WORDS = {"date", "day", "time", "datetime", "timestamp", "dt"}
# Spellings that count only for a column of dates: "symptoms" may be a yes-or-no column.
DATED_SPELLINGS = {
    "people": {
        "onset": _words("symptom|symptoms|illness|erkrankt|erkrankungsbeginn|symptombeginn"),
        "exposure": _words("exposure|exposed|infection|infected|meal|kontakt|exposition"),
        "obs_date": ["obs"],
    },
    "tests": {"date": _words("|test|tested|sample|sampling|swab|specimen|collection|collected")},
    "contacts": {"date": _words("|contact|encounter|meeting")},
}
