"""Which of a model's kinds of test a recorded name means."""

import re
from collections.abc import Iterable, Mapping

from epipool_models.text import fold, tidy

# They apply where the model has that kind. An operator's aliases come first.
EVERYDAY_NAMES = {
    "pcr": ("rt-pcr", "qpcr", "rt-qpcr", "naat"),
    "antigen": ("lateral flow", "lfd", "lft", "rapid", "rapid antigen", "rat", "ag-rdt"),
}

_ANTIBODY = re.compile(r"antibod|serolog|(?<![a-z])(ig[agm]|ab)(?![a-z])", re.IGNORECASE)

# What else people record. A word matches from its start, and a short one only as a whole.
_DISEASES = tuple(
    re.compile(rf"(?<![a-z])({names})", re.IGNORECASE)
    for names in (
        "covid|sars|corona",
        r"influenza|grippe|flu[ab]?(?![a-z])",
        r"rsv(?![a-z])|respiratory syncytial",
        "mpox|monkeypox",
        r"tubercul|tb(?![a-z])",
        "pertussis|whooping",
        *("strep", "measles", "malaria", "dengue", "noro", "hepatitis", "chlamydia", "pregnan"),
        r"hiv(?![a-z])",
    )
)
_NO_TEST = re.compile(
    r"vaccin|immuni[sz]|booster|(?<![a-z])(jab|dose|shot)(?![a-z])", re.IGNORECASE
)


def keyword(name: str) -> str:
    """As a study file's kinds are read, and then without separators or the word "test"."""
    return re.sub(r"[ _-]", "", fold(tidy(name)).removesuffix(" test"))


def match_kind(name: str, kinds: Iterable[str], aliases: Mapping[str, Iterable[str]]) -> str | None:
    """`aliases` gives other names for some of the `kinds`."""
    kinds = list(kinds)
    if name in kinds:
        return name
    everyday = {kind: EVERYDAY_NAMES.get(keyword(kind), ()) for kind in kinds}
    for names in ({kind: [kind] for kind in kinds}, aliases, everyday):
        for kind in kinds:
            if keyword(name) in map(keyword, names.get(kind, ())):
                return kind
    return None


def is_antibody(name: str) -> bool:
    """Such a test tells of a past infection, and not of one that could spread."""
    return _ANTIBODY.search(name) is not None


def is_of_something_else(name: str, disease: str) -> bool:
    """Whether it names a vaccine, or other diseases and not this one."""
    named = [each for each in _DISEASES if each.search(name)]
    ours = keyword(disease) in keyword(name) or any(each.search(disease) for each in named)
    return bool(_NO_TEST.search(name) or (named and not ours))
