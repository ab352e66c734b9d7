"""The advice as its owner reads it. docs/advice.md lists the codes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from epipool_client.advice.situation import Situation
from epipool_client.inference.generic_test import GENERIC
from epipool_models.kinds import is_antibody

# For each code, the part of the advice that it belongs to, and its English.
TEMPLATES = {
    "stay_home": ("what", "Stay at home, away from other people."),
    "stay_home_later": ("what", "You can go out today, but plan to stay at home {from_day}."),
    "carry_on": ("what", "You do not need to stay at home."),
    "take_test": ("what", "Take {a_kind} test {day}, and record the result."),
    "seek_test": ("what", "Ask your health service about a test."),
    "release": ("until", "You should be able to go out again {day}."),
    "positive_rule": (
        "why",
        "You tested positive {day}, and the rule is to stay at home for at least {days}.",
    ),
    "symptom_rule": (
        "why",
        "Your symptoms began {day}, and the rule is to stay at home while they are new.",
    ),
    "beyond_rule": ("why", "You could still pass it on after that."),
    "tested_positive": ("why", "You tested positive {day}."),
    "had_symptoms": ("why", "Your symptoms began {day}."),
    "tested_negative": ("why", "Your test {day} was negative."),
    "negative_not_enough": ("why", "Your test {day} was negative, but tests can miss it."),
    "contact_ill": ("why", "Someone you were with {day} probably has the infection."),
    "contact_maybe_ill": ("why", "Someone you were with {day} may have the infection."),
    "contact_ill_since": (
        "why",
        "Someone you were with {day} may now be infected, and could have caught it from you.",
    ),
    "probably_infected": ("why", "You probably have it, and could pass it on."),
    "may_be_infected": ("why", "The chance that you have it is about {one_in}."),
    "low_risk": ("why", "You are unlikely to pass it on now."),
    "no_news": ("why", "You have no new symptoms or positive test, and no warning from a contact."),
    "generic_test": (
        "why",
        'The app does not know the "{kind}" test, so it treats it as an ordinary swab.',
    ),
    "antibody_test": ("why", 'Your "{kind}" test cannot show whether you have the infection now.'),
    "negative_may_release": ("change", "A negative result could let you go out sooner."),
    "if_symptoms": ("change", "If symptoms start, stay at home and record them here."),
    "if_symptoms_too": (
        "change",
        "If symptoms start, record them here, and get medical help if you feel very ill.",
    ),
    "if_unwell": (
        "change",
        "Stay at home for as long as you have a fever, and get medical help if you feel very ill.",
    ),
}

_SPOKEN_KINDS = {"pcr": "a PCR", "antigen": "a rapid antigen"}
# Judgements about wording.
_PROBABLE = 0.6
RECENT_DAYS = 14


@dataclass(frozen=True)
class Sentence:
    """One sentence of advice. `part` is "what", "until", "why" or "change".

    `values` may hold `day` (counted from today), `days`, `chance` and `kind`. A kind can be a
    user's own text, so escape `text` as you would any other.
    """

    part: str
    code: str
    text: str
    values: dict[str, int | float | str] = field(default_factory=dict, hash=False)


def when(day: int) -> str:
    named = {-1: "yesterday", 0: "today", 1: "tomorrow"}
    return named.get(day, f"in {day} days" if day > 0 else f"{-day} days ago")


def _one_in(chance: float) -> str:
    odds = 1 / max(chance, 1e-6)
    return f"1 in {float(f'{odds:.1g}'):,.0f}"


def _say(code: str, **values: int | float | str) -> Sentence:
    part, template = TEMPLATES[code]
    day, days, kind = int(values.get("day", 0)), values.get("days"), str(values.get("kind"))
    text = template.format(
        day=when(day),
        from_day="from tomorrow" if day == 1 else when(day),
        days=f"{days} day{'s' * (days != 1)}",
        kind=kind,
        a_kind=_SPOKEN_KINDS.get(kind.casefold(), f'the "{kind}"'),
        one_in=_one_in(float(values.get("chance", 1))),
    )
    return Sentence(part, code, text, values)


def _what(situation: Situation) -> Iterator[Sentence]:
    days, test = situation.isolation_days, situation.test
    if not days:
        yield _say("carry_on")
    else:
        yield _say("stay_home_later", day=days[0]) if days[0] else _say("stay_home")
    if test.day is not None and test.kind:
        yield _say("take_test", kind=test.kind, day=test.day)
    elif test.rule == "symptoms":
        yield _say("seek_test")
    if days:
        yield _say("release", day=days[-1] + 1)


def _own_reasons(situation: Situation) -> Iterator[Sentence]:
    signs, is_isolated = situation.signs, 0 in situation.isolation_days
    onset, positive, negative = (days[-1] if days else -(10**6) for days in signs)
    if situation.rule == "positive_test":
        yield _say("positive_rule", day=positive, days=situation.rules.positive_days)
        if len(situation.isolation_days) > situation.days_for_positive:
            yield _say("beyond_rule")
        return
    if situation.rule == "symptoms":
        yield _say("symptom_rule", day=onset, days=situation.rules.symptom_days)
    elif max(onset, positive) > -RECENT_DAYS:
        yield _say(
            "tested_positive" if positive >= onset else "had_symptoms", day=max(onset, positive)
        )
    if negative >= max(onset, positive + 1, -situation.rules.symptom_days):
        yield _say("negative_not_enough" if is_isolated else "tested_negative", day=negative)


def _why(situation: Situation) -> Iterator[Sentence]:
    evidence, days = situation.evidence, situation.isolation_days
    own = list(_own_reasons(situation))
    yield from own
    if situation.rule == "positive_test":
        return
    if alert := evidence.alert:
        source = "contact_ill" if alert.probable else "contact_maybe_ill"
        yield _say(
            source if alert.direction == "from" else "contact_ill_since", day=-alert.days_ago
        )
    if situation.rule == "symptoms":
        return
    if days or situation.test.kind:
        code = "probably_infected" if days and evidence.current > _PROBABLE else "may_be_infected"
        yield _say(code, chance=evidence.current)
    else:
        yield _say("low_risk" if own or alert else "no_news")


def _change(situation: Situation) -> Iterator[Sentence]:
    signs, days, test = situation.signs, situation.isolation_days, situation.test
    if test.kind and test.day is not None and 0 in days and test.day < days[-1]:
        yield _say("negative_may_release")
    if any(day > -RECENT_DAYS for day in signs.onsets):
        yield _say("if_unwell")
    else:
        yield _say("if_symptoms_too" if situation.days_for_positive else "if_symptoms")


def about(situation: Situation) -> Iterator[Sentence]:
    for part in (_what, _why, _change):
        yield from part(situation)


def about_kinds(kinds: Mapping[str, str | None]) -> Iterator[Sentence]:
    """`kinds` gives what each recorded name counts as, or None."""
    for name, kind in kinds.items():
        if kind == GENERIC:
            yield _say("generic_test", kind=name)
        elif kind is None or is_antibody(kind):
            yield _say("antibody_test", kind=name)
