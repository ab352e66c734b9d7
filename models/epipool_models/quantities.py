"""Every quantity that the pool learns, declared once: the parameters θ of Tang (2020), section 3.2.

The layout, the priors, the model file, the summaries and the dashboard are all read from this
table. docs/model.md gives the reasons for the priors, and docs/development.md says how to add a
row. Stored sums depend on a row's block, transform, gain and coordinates, so those never change.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from epipool_models.curves import TOP_FIFTH
from epipool_models.prior import Prior, positive, probability

Role = Literal["incubation", "shedding", "sensitivity"]
Unit = Literal["days", "share", "number"]

_KIND = "{kind}"


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """A number with a `prior`, or a curve with a `family`, whose parameters have their own priors.

    One with neither is always 0. Phones send its score, for a test of the fit.

    name: in priors, model files and summaries. With `{kind}`, there is one for each kind of test.
    block: its name in layouts and messages, if that differs.
    transform: the variance-stabilising root: `arcsine` for a probability, and else `sqrt`.
    gain: multiplies the root, to bring a rare event into the range of the fixed-point sums.
    coordinates: how many smooth basis functions describe a curve.
    prior: for a curve, that of its sum, which is the parameter `NAME.amount`.
    stored: a block holds the number itself, a daily chance `per_step`, or its `complement`.
    field: of `Curves`, or for a kind of test of `TestCurve`, where phones find it.
    absent: its value in data from a release that lacked it.
    habit: whether it describes self-reporting. Complete reporting fixes it as if `absent`.
    from_an_app: whether it rests on what only an app records. A study fixes it as if `absent`.
    recurrent: whether one person has many such events, so that no likelihood is linear in it.
    of_spread: whether it describes transmission, and not the course of an illness.
    summarised: whether summaries give it. A curve is given by its `DERIVED` quantities.
    """

    name: str
    label: str
    prior: Prior | None = None
    family: Role | None = None
    block: str = ""
    transform: Literal["sqrt", "arcsine"] = "arcsine"
    gain: float = 1
    coordinates: int = 1
    stored: Literal["itself", "per_step", "complement"] = "itself"
    field: str = ""
    absent: float | None = None
    habit: bool = False
    from_an_app: bool = False
    recurrent: bool = False
    of_spread: bool = False
    summarised: bool = False
    kind: str | None = None  # of test, which `declared` fills in

    def __post_init__(self) -> None:
        object.__setattr__(self, "block", self.block or self.name)

    @property
    def parameter(self) -> str:
        """The name of the parameter that has the `prior`."""
        return f"{self.name}.amount" if self.family else self.name

    @property
    def unit(self) -> Unit:
        return "share" if self.transform == "arcsine" else "number"


QUANTITIES = (
    Quantity(
        name="unseen_reproduction",
        label="Reproduction number through people without the app",
        prior=positive(0.01, 3.0),
        transform="sqrt",
        field="unseen_reproduction",
        absent=0.0,
        of_spread=True,
    ),
    Quantity(
        name="incubation",
        label="Incubation period",
        family="incubation",
        transform="sqrt",
        coordinates=14,
    ),
    Quantity(
        name="asymptomatic_share",
        label="Never symptomatic",
        prior=probability(0.08, 0.75),
        field="asymptomatic_share",
        summarised=True,
    ),
    Quantity(
        name="background_rate",
        label="Daily exposure from outside the epidemic",
        prior=probability(2e-5, 5e-3),
        gain=100,
        stored="per_step",
        field="background_rate",
        of_spread=True,
        summarised=True,
    ),
    Quantity(
        name="seeding",
        label="Exposure on a study's first day",
        prior=probability(3e-4, 0.05),
        gain=10,
        field="seeding",
        of_spread=True,
    ),
    Quantity(
        name="earlier_rate",
        label="Daily exposure before follow-up",
        prior=probability(2e-5, 5e-3),
        gain=100,
        stored="per_step",
        field="earlier_rate",
        of_spread=True,
    ),
    Quantity(
        name="false_onset_rate",
        label="Daily onset of another illness",
        prior=probability(3e-5, 0.05),
        gain=100,
        stored="per_step",
        field="false_onset_rate",
        summarised=True,
    ),
    Quantity(
        name="false_onset_spread",
        label="Another illness passes to a housemate",
        prior=probability(0.01, 0.5),
        field="false_onset_spread",
        absent=0.0,
    ),
    Quantity(
        name="logging.onsets",
        label="Onsets that are logged",
        prior=probability(0.1, 0.995),
        field="logged_onsets",
        absent=1.0,
        habit=True,
        summarised=True,
    ),
    Quantity(
        name="logging.negatives",
        label="Negative results that are logged",
        prior=probability(0.05, 0.995),
        field="logged_negatives",
        recurrent=True,
        absent=1.0,
        habit=True,
        summarised=True,
    ),
    *(
        Quantity(
            name=f"testing.{day}",
            label=f"Of those still to test for symptoms, the share who do: {day}",
            prior=probability(0.004, 0.996),
            field=f"tested_{day}",
            absent=0.5,
            habit=True,
        )
        for day in ("on_day_0", "on_day_1", "on_day_2", "later")
    ),
    Quantity(
        name="shedding",
        label="Infectiousness",
        family="shedding",
        prior=positive(0.03, 2.0),
        block="shedding_hazard",
        transform="sqrt",
        gain=10,
        coordinates=10,
        of_spread=True,
    ),
    Quantity(
        name="shedding.asymptomatic_ratio",
        label="Relative infectiousness if asymptomatic",
        prior=positive(0.2, 1.5),
        block="asymptomatic_ratio",
        transform="sqrt",
        of_spread=True,
        summarised=True,
    ),
    Quantity(
        name="shedding.top_fifth_share",
        label="Transmission by the most infectious fifth",
        prior=Prior(0.25, 0.8, TOP_FIFTH, 1.0),
        block="top_fifth_share",
        field="top_fifth_share",
        of_spread=True,
        summarised=True,
    ),
    Quantity(
        name="weight_exponent",
        label="Power of a contact's weight in the hazard",
        prior=positive(0.5, 1.6),
        transform="sqrt",
        gain=10,
        field="weight_exponent",
        absent=1.0,
        of_spread=True,
        summarised=True,
    ),
    Quantity(
        name="excess_positives",
        label="Log odds of a positive without symptoms, beyond those predicted",
        transform="sqrt",
        absent=0.0,
        recurrent=True,
    ),
    Quantity(
        name="sensitivity.{kind}", label="Sensitivity, {kind}", family="sensitivity", coordinates=10
    ),
    Quantity(
        name="specificity.{kind}",
        label="Specificity, {kind}",
        prior=probability(0.97, 0.9998),
        block="false_positive_rate.{kind}",
        gain=10,
        stored="complement",
        summarised=True,
    ),
    Quantity(
        name="testing.{kind}.routine",
        label="Daily testing, {kind}",
        prior=probability(3e-4, 0.2),
        gain=10,
        field="routine",
        recurrent=True,
        absent=0.0,
        habit=True,
    ),
    Quantity(
        name="testing.{kind}.prompted",
        label="Illnesses that prompt a test, {kind}",
        prior=probability(0.05, 0.97),
        field="prompted",
        absent=0.0,
        habit=True,
    ),
    Quantity(
        name="testing.{kind}.repeated",
        label="Daily testing after a first test for symptoms, {kind}",
        prior=probability(0.002, 0.4),
        field="repeated",
        absent=0.0,
        habit=True,
    ),
    Quantity(
        name="testing.{kind}.after_positive",
        label="Daily testing after a positive, {kind}",
        prior=probability(3e-4, 0.3),
        gain=10,
        field="after_positive",
        recurrent=True,
        absent=0.0,
        habit=True,
    ),
    Quantity(
        name="testing.{kind}.advised",
        label="Testing on a day when the app advises it, {kind}",
        prior=probability(0.02, 0.9),
        field="advised",
        recurrent=True,
        absent=0.0,
        habit=True,
        from_an_app=True,
    ),
    Quantity(
        name="testing.{kind}.laboratory",
        label="Tests whose result a laboratory enters, {kind}",
        prior=probability(0.0005, 0.9),
        field="laboratory",
        recurrent=True,
        absent=0.0,
        habit=True,
        from_an_app=True,
    ),
)

# What summaries give of the curves, in the order in which a reader meets them.
DERIVED: dict[str, tuple[str, Unit]] = {
    "incubation.median": ("Incubation, median", "days"),
    "incubation.p95": ("Incubation, 95th percentile", "days"),
    "incubation.mean": ("Incubation, mean", "days"),
    "incubation.sd": ("Incubation, standard deviation", "days"),
    "generation_time.mean": ("Generation time, mean", "days"),
    "serial_interval.mean": ("Serial interval, mean", "days"),
    "serial_interval.sd": ("Serial interval, standard deviation", "days"),
    "shedding.presymptomatic_share": ("Transmission before onset", "share"),
    "shedding.total": ("Infectiousness, summed over days", "number"),
    "secondary_attack_rate": ("Secondary attack rate at home", "share"),
    "sensitivity.{kind}.peak": ("Peak sensitivity, {kind}", "share"),
    "sensitivity.{kind}.days_positive": ("Days testing positive, {kind}", "days"),
}


def declared(kinds: Iterable[str]) -> list[Quantity]:
    """The quantities of a model with these kinds of test: the shared ones, then each kind's."""
    found = [each for each in QUANTITIES if _KIND not in each.name]
    for kind in kinds:
        for each in QUANTITIES:
            if _KIND in each.name:
                name, label, block = (
                    text.replace(_KIND, kind) for text in (each.name, each.label, each.block)
                )
                found.append(replace(each, name=name, label=label, block=block, kind=kind))
    return found


def described(key: str) -> tuple[int, str, Unit]:
    """A summary key's place in reading order, its label and its unit."""
    known = DERIVED | {each.name: (each.label, each.unit) for each in QUANTITIES if each.summarised}
    for place, (pattern, (label, unit)) in enumerate(known.items()):
        before, by_kind, after = pattern.partition(_KIND)
        if key == pattern or (by_kind and key.startswith(before) and key.endswith(after)):
            kind = key.removeprefix(before).removesuffix(after)
            return len(known) if by_kind else place, label.replace(_KIND, kind), unit
    return len(known), key, "number"
