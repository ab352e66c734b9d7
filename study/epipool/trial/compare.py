"""Running every arm on the same seeds, and comparing them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from epipool.simulation import Disease
from epipool.trial.advised import Advised
from epipool.trial.design import Design, Policy, TrialOutcome, run_outbreak
from epipool.trial.phones import true_curves
from epipool.trial.rules import FixedRules
from epipool_models.costs import Costs
from epipool_models.curves import Floats
from epipool_models.rules import Rules

NO_TRACING, QUARANTINE, ADVICE = "no tracing", "blanket quarantine", "advice"
_RESAMPLES = 10_000


class Arm(NamedTuple):
    policy: str
    isolation_day: float | None = None  # the cost that the advice is given

    @property
    def name(self) -> str:
        if self.isolation_day is None:
            return self.policy
        return f"{self.policy}, isolation at {self.isolation_day:g}"


@dataclass(frozen=True)
class Trial:
    """`isolation_costs` are tried beside the one in `costs`. Each seed may have its own disease."""

    design: Design
    costs: Costs
    seeds: range
    isolation_costs: Sequence[float] = ()
    rules: Rules = field(default_factory=Rules)
    diseases: Sequence[Disease] = ()

    @property
    def arms(self) -> list[Arm]:
        tried = sorted({self.costs.isolation_day, *self.isolation_costs})
        return [Arm(NO_TRACING), Arm(QUARANTINE), *(Arm(ADVICE, cost) for cost in tried)]

    def outcomes(self) -> Iterator[list[TrialOutcome]]:
        """For each seed in turn, the outcome of each arm."""

        def policy(arm: Arm, design: Design, seed: int) -> Policy:
            if arm.isolation_day is None:
                return FixedRules(design, seed, tracing=arm.policy == QUARANTINE)
            costs = replace(self.costs, isolation_day=arm.isolation_day)
            return Advised(design, seed, curves_of(design.disease), costs, self.rules)

        curves_of = cache(partial(true_curves, logged_onsets=self.design.town.habits.logged_onsets))
        for seed, disease in zip(
            self.seeds, self.diseases or repeat(self.design.disease), strict=False
        ):
            design = replace(self.design, disease=disease)
            yield [run_outbreak(design, seed, policy(arm, design, seed)) for arm in self.arms]

    def report(self, outcomes: Sequence[Sequence[TrialOutcome]]) -> dict[str, Any]:
        """Means over seeds, and each arm's change from blanket quarantine, with 95% intervals."""
        counts = np.array(outcomes, dtype=float)  # (seeds, arms, measures)
        blanket = self.arms.index(Arm(QUARANTINE))

        def change(means: Floats) -> Floats:
            base = means[..., [blanket], :]
            return np.asarray((means - base) / np.where(base > 0, base, np.nan))

        means, changes = _bootstrap(counts, lambda means: means), _bootstrap(counts, change)
        design = self.design
        return {
            "design": {
                "people": design.town.people,
                "days": design.town.days,
                "strangers": design.town.strangers,
                "stranger_spread": design.town.stranger_spread,
                "top_fifth_share": None if self.diseases else design.disease.top_fifth_share,
                "test": (self.diseases or [design.disease])[0].tests[0].kind,
                "from_posterior": bool(self.diseases),
                "tests_a_day": design.tests_a_day,
                "quarantine_days": design.quarantine_days,
                "at_home": design.at_home,
                "uptake": design.town.uptake,
                "logged_onsets": design.town.habits.logged_onsets,
                "logged_negatives": design.town.habits.logged_negatives,
                "false_onset_rate": design.disease.false_onset_rate,
                "false_onset_spread": design.disease.false_onset_spread,
                "threshold": design.threshold,
            },
            "costs": self.costs.to_json(),
            "rules": vars(self.rules),
            "seeds": list(self.seeds),
            "arms": [
                {
                    "name": arm.name,
                    **arm._asdict(),
                    **_named(means[row]),
                    "change_from_quarantine": _named(changes[row]),
                    "by_seed": dict(
                        zip(
                            TrialOutcome._fields, counts[:, row].T.astype(int).tolist(), strict=True
                        )
                    ),
                }
                for row, arm in enumerate(self.arms)
            ],
        }


def _bootstrap(counts: Floats, statistic: Callable[[Floats], Floats]) -> Floats:
    """`(arms, measures, 3)`: estimate and bounds. Resampling whole seeds keeps the pairing."""
    seeds = len(counts)
    shares = np.random.default_rng(0).multinomial(seeds, np.full(seeds, 1 / seeds), _RESAMPLES)
    resampled = statistic(np.tensordot(shares / seeds, counts, 1))
    bounds = np.quantile(resampled, [0.025, 0.975], axis=0)
    return np.stack([statistic(counts.mean(axis=0)), *bounds], axis=-1)


def _named(rows: Floats) -> dict[str, dict[str, float | None]]:
    """A change from a count of zero has no value."""
    return {
        measure: {
            name: float(value) if np.isfinite(value) else None
            for name, value in zip(("mean", "lower", "upper"), row, strict=True)
        }
        for measure, row in zip(TrialOutcome._fields, rows, strict=True)
    }
