"""What the operator insists on, whatever the costs say. docs/advice.md gives the reasons."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

_LONGEST_DAYS = 60


@dataclass(frozen=True)
class Rules:
    """No setting can take away the response to a positive or to symptoms on the day itself.

    positive_days: at home after a positive test, counting the day of the swab.
    symptom_days: at home after symptoms begin, counting that day.
    retest_days: a negative test counts against symptoms if taken at least this long after them.
    symptom_test_days: for how long symptoms lead to a test.
    contact_chance: the least chance of having caught it from a suspected contact that is acted on.
    suspect_chance: the same for weaker evidence: symptoms or a positive whose days at home are
        over, or a contact who fell ill later.
    contact_days: the most at home for one exposure or one housemate's illness, with no signs.
    weekly_tests: the most that are advised in any seven days. One is kept for symptoms.
    same_infection_days: for how long a further positive, with no new symptoms, is the same one,
        and someone who has had it is not kept at home as a contact.
    disease: which this pool is of, so that a test named for another is not taken for one of it.
    """

    positive_days: int = 5
    symptom_days: int = 3
    retest_days: int = 1
    symptom_test_days: int = 7
    contact_chance: float = 0.003
    suspect_chance: float = 0.05
    contact_days: int = 10
    weekly_tests: int = 3
    same_infection_days: int = 42
    disease: str = "covid"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            kind: Any = str if name == "disease" else float if name.endswith("_chance") else int
            if kind is str:
                valid, wanted = isinstance(value, str) and bool(value.strip()), "a name"
            elif kind is int:
                least = 0 if name == "retest_days" else 1
                valid = is_number and value in range(least, _LONGEST_DAYS + 1)
                wanted = f"a whole number from {least} to {_LONGEST_DAYS}"
            else:
                valid, wanted = is_number and 0 < value < 1, "a number above 0 and below 1"
            if not valid:
                raise ValueError(f"rules.{name} is {value!r:.40}; it must be {wanted}")
            object.__setattr__(self, name, kind(value))

    @classmethod
    def from_json(cls, document: Mapping[str, Any], *, ignore_unknown: bool = False) -> "Rules":
        """As `Costs.from_json`."""
        return cls(**known_settings("rules", cls, document, ignore_unknown))


def known_settings(
    title: str, kind: Any, document: Mapping[str, Any], ignore_unknown: bool
) -> dict[str, Any]:
    """The members of `document` that are fields of the dataclass `kind`."""
    if not isinstance(document, Mapping):
        raise ValueError(f"{title} must be an object of settings")
    names = [each.name for each in fields(kind)]
    unknown = [key for key in document if key not in names]
    if unknown and not ignore_unknown:
        raise ValueError(f"{title}.{unknown[0]} is not a setting; they are {', '.join(names)}")
    return {name: document[name] for name in names if name in document}
