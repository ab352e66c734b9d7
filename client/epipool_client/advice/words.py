"""The advice as its owner reads it. An app may translate it by these codes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from epipool_client.advice.situation import Situation
from epipool_client.inference.generic_test import GENERIC
from epipool_models.kinds import is_antibody, is_of_something_else

# For each code, the part of the advice that it belongs to, and its English.
TEMPLATES = {
    "stale": (
        "what",
        "This advice may be out of date: the app last checked for warnings {day}. Go online to "
        "update it.",
    ),
    "for_housemate": ("what", "This advice is for {who}."),
    "stay_home": ("what", "Stay at home, away from other people."),
    "stay_home_later": ("what", "You can go out today, but plan to stay at home {from_day}."),
    "carry_on": ("what", "You do not need to stay at home."),
    "take_test": ("what", "Take {a_kind} test {day}, and record the result."),
    "confirm_test": ("what", "Take {a_kind} test {day} to check that result, and record it."),
    "keep_apart": ("what", "Keep apart at home as far as you can."),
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
    "still_ill": ("why", "You still have symptoms, so stay at home until they ease."),
    "same_infection": (
        "why",
        "Your positive test {day} is most likely from the same infection, as tests can stay "
        "positive for weeks.",
    ),
    "positive_in_doubt": (
        "why",
        "Your PCR test {day} was negative, but one is not enough to rule it out.",
    ),
    "positive_overruled": (
        "why",
        "Your positive test {day} was probably wrong, as two PCR tests since were negative.",
    ),
    "housemate_positive": ("why", "{Who} tested positive {day}."),
    "housemate_ill": ("why", "{Who} fell ill {day}, and has no test result yet."),
    "housemate_negative": (
        "why",
        "{Who} has been unwell but tested negative {day}, so you need not stay at home for that.",
    ),
    "limit_reached": (
        "why",
        "The {days} at home after an exposure are over, but take care round anyone frail.",
    ),
    "recently_infected": ("why", "You had it {day}, so you are unlikely to catch it again yet."),
    "could_pass_it_on": (
        "why",
        "You could still pass it on, so stay away from anyone you do meet.",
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
    "may_be_infected": ("why", "The chance that you have it now is about {one_in}."),
    "low_risk": ("why", "You are unlikely to pass it on now."),
    "no_news": ("why", "You have no new symptoms or positive test, and no warning from a contact."),
    "generic_test": (
        "why",
        'The app does not know the "{kind}" test, so it treats it as an ordinary swab.',
    ),
    "antibody_test": ("why", 'Your "{kind}" test cannot show whether you have the infection now.'),
    "other_test": ("why", 'Your "{kind}" entry is not a test for this infection, and is not used.'),
    "negative_may_release": ("change", "A negative result could let you go out sooner."),
    "housemates_test_may_release": (
        "change",
        "They should take a test: a negative could let you go out sooner.",
    ),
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

    `values` may hold `day` (counted from today), `days`, `chance`, `kind` and `who`. The last two
    can be a user's own text, so escape `text` as you would any other.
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
        who=values.get("who"),
        Who=values.get("who") or "Someone you live with",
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
        code = "confirm_test" if test.rule == "confirmation" else "take_test"
        yield _say(code, kind=test.kind, day=test.day)
    elif test.rule == "symptoms":
        yield _say("seek_test")
    known = situation.known
    ill_at_home = situation.rule in ("positive_test", "symptoms") or _at_home(situation)
    if 0 in days and ill_at_home and any(c.home for c in known.circles) and not known.keeping_apart:
        yield _say("keep_apart")
    if days:
        yield _say("release", day=days[-1] + 1)


def _of_results(situation: Situation) -> Iterator[Sentence]:
    """What needs saying of the latest infection's later results."""
    signs, rules = situation.signs, situation.rules
    if (first := signs.first_positive(rules)) is None:
        return
    if signs.is_overruled(rules) and first.step > -RECENT_DAYS:
        yield _say("positive_overruled", day=first.step)
    elif signs.doubts(rules) and situation.days_for_positive:
        yield _say("positive_in_doubt", day=signs.negatives[-1])
    elif signs.positives[-1] >= max(first.step + rules.positive_days, -rules.positive_days):
        yield _say(
            "same_infection" if not situation.days_for_positive else "tested_positive",
            day=signs.positives[-1],
        )


def _own_reasons(situation: Situation) -> Iterator[Sentence]:
    signs, rules, never = situation.signs, situation.rules, -(10**6)
    first, began = signs.first_positive(rules), signs.began(rules)
    positive, onset = first.step if first else never, never if began is None else began
    later, negative = list(_of_results(situation)), max(signs.negatives, default=never)
    if situation.rule == "positive_test":
        if positive > -rules.positive_days:
            yield _say("positive_rule", day=positive, days=rules.positive_days)
            if len(situation.isolation_days) > situation.days_for_positive:
                yield _say("beyond_rule")
        yield from later
        return
    if situation.rule == "symptoms" and onset > -rules.symptom_days:
        yield _say("symptom_rule", day=onset, days=rules.symptom_days)
    elif situation.rule == "symptoms":
        yield from [_say("had_symptoms", day=onset)] * (began is not None)
        yield _say("still_ill")
    elif max(onset, positive) > -RECENT_DAYS and not signs.is_overruled(rules):
        code = "tested_positive" if positive >= onset else "had_symptoms"
        yield _say(code, day=max(onset, positive))
    yield from later
    if not later and negative >= max(onset, *(d + 1 for d in signs.positives), -rules.symptom_days):
        code = "negative_not_enough" if 0 in situation.isolation_days else "tested_negative"
        yield _say(code, day=negative)


def _at_home(situation: Situation) -> list[Sentence]:
    """The latest two illnesses at home."""
    rules, found = situation.rules, []
    ill = (each for c in situation.known.circles if c.home for each in c.ill(rules))
    for start, name, signs in ill:
        first = signs.first_positive(rules)
        if signs.is_unconfirmed(rules):
            if signs.negatives[-1] > -rules.symptom_test_days and not situation.isolation_days:
                found.append(_say("housemate_negative", who=name, day=signs.negatives[-1]))
        elif first and first.step >= max(start, -RECENT_DAYS):
            found.append(_say("housemate_positive", who=name, day=first.step))
        elif start > -RECENT_DAYS:
            found.append(_say("housemate_ill", who=name, day=start))
    return found[-2:]


def _why(situation: Situation) -> Iterator[Sentence]:
    evidence, days = situation.evidence, situation.isolation_days
    own = list(_own_reasons(situation))
    yield from own
    if situation.rule == "positive_test":
        return
    yield from (at_home := _at_home(situation))
    if alert := evidence.alert:
        source = "contact_ill" if alert.probable else "contact_maybe_ill"
        days_ago = dict(situation.known.days_ago).get(alert.days_ago, alert.days_ago)
        yield _say(source if alert.direction == "from" else "contact_ill_since", day=-days_ago)
    if situation.rule == "symptoms":
        return
    exposed = alert or any(each.code != "housemate_negative" for each in at_home)
    if days or situation.test.kind:
        code = "probably_infected" if days and evidence.current > _PROBABLE else "may_be_infected"
        yield _say(code, chance=evidence.current)
    elif situation.would_isolate:
        yield _say("could_pass_it_on")
    elif exposed and (day := situation.signs.got_over(situation.rules)) is not None:
        yield _say("recently_infected", day=day)
    elif exposed and situation.planner.isolates(situation.outlook.belief):
        yield _say("limit_reached", days=situation.rules.contact_days)
    elif exposed or own or not at_home:
        yield _say("low_risk" if own or exposed else "no_news")


def _change(situation: Situation) -> Iterator[Sentence]:
    signs, days, test = situation.signs, situation.isolation_days, situation.test
    at_home = [each.code for each in _at_home(situation)]
    may_help = test.rule != "confirmation" and not signs.is_still_ill()
    if days and at_home == ["housemate_ill"] and situation.rule == "least_cost":
        yield _say("housemates_test_may_release")
    elif may_help and test.day is not None and 0 in days and test.day < days[-1]:
        yield _say("negative_may_release")
    if any(day > -RECENT_DAYS for day in signs.onsets) and not signs.has_recovered():
        yield _say("if_unwell")
    else:
        yield _say("if_symptoms_too" if situation.days_for_positive else "if_symptoms")


def about(situation: Situation) -> Iterator[Sentence]:
    for part in (_what, _why, _change):
        yield from part(situation)


def about_kinds(kinds: Mapping[str, str | None], disease: str) -> Iterator[Sentence]:
    """`kinds` gives what each recorded name counts as, or None."""
    for name, kind in kinds.items():
        if kind == GENERIC:
            yield _say("generic_test", kind=name)
        elif kind is None and is_of_something_else(name, disease):
            yield _say("other_test", kind=name)
        elif kind is None or is_antibody(kind):
            yield _say("antibody_test", kind=name)


def preamble(days_since_sync: int | None, who: str | None) -> Iterator[Sentence]:
    """`days_since_sync` is None unless the last one was too long ago."""
    if days_since_sync is not None:
        yield _say("stale", day=-days_since_sync)
    if who is not None:
        yield _say("for_housemate", who=who)
