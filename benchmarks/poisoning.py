"""What admissible messages can do to the incubation median, and how often honest ones are clipped.

The worst message is searched for, not proven. It mixes a push on the median with what multiplies
one: loosening the median, and tying it to something else that it pushes too. Each figure comes from
a real refit. `--town` adds 10,000 people with contacts, which is slow. The published data sets are
included if EPIPOOL_DATA names their folder.
"""

import os
import sys
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize

from benchmarks.figure import Figure, show
from epipool.fitting.fit import FitOptions, fit_study
from epipool.simulation import CaseList, Disease, Town, simulate_cases, simulate_outbreak
from epipool.tables import ReadOptions, read_study
from epipool_models.admissible import Bound
from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.limits import state_bound
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Posterior, Refit, RefitFailed, Refitter
from epipool_server.refit.posterior import Draws
from epipool_server.rounds.alerts import implausible_moves
from epipool_server.rounds.guard import Guard, HeldBack
from epipool_server.settings import Settings

PHONES, _DAYS = 10_000, 30
KEY = "incubation.median"
SETTINGS = Settings()
AS_A_SERVICE = FitOptions(exact=False, most_messages=PHONES)
REAL_STUDIES = ("lauer/cases.csv", "influenza-a/cases.csv", "mpox/cases.csv", "hellewell")


def bound_of(publication: Publication, draws: Floats) -> Bound:
    evidence = publication.report["evidence"]
    stated = state_bound(evidence["phones"], evidence["infections"])
    bound = Bound.of(replace(publication, limits={"bound": stated}), draws)
    assert bound is not None
    return bound


@dataclass
class Honest:
    """Watches a fit's messages. A study's server states no bound, so none is really clipped."""

    messages: int = 0
    clipped: int = 0
    publication: Publication | None = None
    bound: Bound | None = None
    pooled: Likelihood = field(default_factory=lambda: Likelihood.zero())

    def __call__(self, publication: Publication, draws: Floats, _: int, change: Likelihood) -> None:
        if self.bound is None or publication is not self.publication:
            if publication.round == 0:
                self.pooled = Likelihood.zero()
            self.publication, self.bound = publication, bound_of(publication, draws)
        self.pooled += change
        self.messages += 1
        self.clipped += self.bound.fit(change) is not change

    def figure(self, name: str) -> Figure:
        share, count = 100 * self.clipped / self.messages, f"{self.clipped} of {self.messages:,}"
        return Figure(f"honest messages clipped: {name}", share, "%", "target", 0.1, count)


def worst_message(bound: Bound, layout: Layout, posterior: Draws, sign: int) -> Likelihood:
    """The admissible message that moves the median furthest, when the draws are reweighted."""
    offsets = layout.coordinates(posterior.values) - bound.centre
    median = sign * posterior.quantities[KEY]
    ridge = (0.1 * bound.limits["incubation"] / bound.limits["gradient"]) ** 2
    covariance = np.cov(offsets.T) + ridge * np.eye(offsets.shape[1])

    def towards(quantity: Floats) -> Floats:
        """The gradient whose log-likelihood is closest to `quantity`, standardised."""
        standard = (quantity - quantity.mean()) / quantity.std()
        return np.linalg.solve(covariance, offsets.T @ standard / len(standard)).astype(float)

    push = towards(median)

    def message(mix: Floats, side: Floats) -> tuple[Floats, Floats]:
        ahead, loose, aside, tied, loose_aside = mix
        tie = np.outer(push, side)
        hessian = (
            loose * np.outer(push, push) + tied * (tie + tie.T) + loose_aside * np.outer(side, side)
        )
        gradient = ahead * push + aside * side
        size = (
            bound.excess(Likelihood.expanded(bound.schema, bound.centre, 0.0, gradient, hessian))
            / 0.999
        )
        return gradient / size, hessian / size

    def loss(mix: Floats, side: Floats) -> float:
        gradient, hessian = message(mix, side)
        height = SETTINGS.message_tokens * np.sum(offsets * (gradient + offsets @ hessian / 2), 1)
        return -float(np.average(median, weights=np.exp(height - height.max())))

    searches = []
    for key, quantity in posterior.quantities.items():
        derivative, _ = np.polyfit(median, quantity, 1)
        if key != KEY and (apart := quantity - derivative * median).std() > 1e-9:
            side = towards(apart)
            start = [1.0, 0.1, 1.0, 0.1, 0.1]
            found = optimize.minimize(loss, start, (side,), "Nelder-Mead", options={"maxfev": 120})
            searches.append((found.fun, message(found.x, side)))
    _, (gradient, hessian) = min(searches, key=lambda search: search[0])
    worst = Likelihood.expanded(bound.schema, bound.centre, 0.0, gradient, hessian)
    assert bound.excess(worst) <= 1
    return worst


def attack(
    name: str,
    refitter: Refitter,
    publication: Publication,
    posterior: Posterior,
    pooled: Likelihood,
) -> list[Figure]:
    model, layout = posterior.model, publication.layout
    honest = refitter.refit(model, pooled, publication, 0)
    bound = bound_of(honest.publication, honest.publication.read_draws(honest.draws))
    before = honest.publication.report["summary"]

    def moved(message: Likelihood, devices: int) -> tuple[float, str]:
        poison = Likelihood(message.schema, message.terms * SETTINGS.message_tokens * devices)
        try:
            poisoned = refitter.refit(model, pooled + poison, publication, 1).publication
        except RefitFailed:
            return 0.0, "the refit failed, so nothing is published"
        after = poisoned.report["summary"]
        days = abs(after[KEY]["mean"] - before[KEY]["mean"])
        alerts = implausible_moves(before, after, SETTINGS.alert_sds)
        return days / before[KEY]["sd"], f"{days:.3f} days; {'an' if alerts else 'no'} alert"

    messages = [worst_message(bound, layout, posterior.draws, sign) for sign in (1, -1)]
    name += f" ({publication.report['evidence']['infections']:,.0f} infected)"
    figures = []
    for devices, who in ((1, "one device"), (PHONES // 100, "1% of devices")):
        shift, note = max(moved(message, devices) for message in messages)
        figures.append(Figure(f"{who} against {name}", shift, "SD", "target for one", 1.0, note))
    return [*figures, *_guarded(name, refitter, model, honest, pooled, messages[0])]


def _guarded(
    name: str,
    refitter: Refitter,
    model: Model,
    honest: Refit,
    pooled: Likelihood,
    worst: Likelihood,
) -> list[Figure]:
    """What phones are given when 1% of devices send all they can, or as much as is never held."""
    first = honest.publication.report["summary"][KEY]
    figures = []
    for slow in (False, True):
        latest, held, guard, steps = (
            honest.publication,
            pooled,
            Guard().after(honest.publication),
            [],
        )
        assert guard.armed
        devices = PHONES // 100
        for day in range(_DAYS if slow else 2):
            before = latest.report["summary"]
            while devices:
                poison = Likelihood(worst.schema, worst.terms * SETTINGS.message_tokens * devices)
                refit = partial(refitter.refit, model, previous=honest.publication, seed=day)
                pools, waited = (held, held + poison), bool(day) and not slow
                try:
                    found, guard = guard.limited(refit, before, pools, SETTINGS.hold_sds, waited)
                    latest, held = found.publication, pools[1]
                    break
                except (HeldBack, RefitFailed):
                    if not slow:
                        break
                    devices = int(0.8 * devices)
            moved = latest.report["summary"][KEY]["mean"] - before[KEY]["mean"]
            steps.append(moved / before[KEY]["sd"])
        days = abs(latest.report["summary"][KEY]["mean"] - first["mean"])
        note = f"{days:.2f} days, or {days / first['sd']:.0f} SD, in {len(steps)} rounds"
        title = (
            f"the largest round that phones get, in a {'slow' if slow else 'full'} attack on {name}"
        )
        figures.append(Figure(title, max(np.abs(steps)), "SD", "limit", SETTINGS.hold_sds, note))
    return figures


def run(town: bool = False) -> list[Figure]:
    rng, refitter = np.random.default_rng(0), Refitter()
    outbreaks = {f"{PHONES:,} cases": simulate_cases(Disease(), CaseList(PHONES), rng)}
    if town:
        outbreaks[f"a town of {PHONES:,}"] = simulate_outbreak(Disease(), Town(PHONES, 30), rng)
    figures = []
    for name, outbreak in outbreaks.items():
        honest = Honest()
        result = fit_study(outbreak.study, AS_A_SERVICE, refitter, on_change=honest).result
        figures += attack(name, refitter, result.publication, result.posterior, honest.pooled)
        figures.append(honest.figure(name))
    if folder := os.environ.get("EPIPOOL_DATA"):
        for name in REAL_STUDIES:
            honest = Honest()
            study = read_study(Path(folder, name), ReadOptions())
            fit_study(study, AS_A_SERVICE, refitter, on_change=honest)
            figures.append(honest.figure(name.partition("/")[0]))
    return figures


if __name__ == "__main__":
    show(run(town="--town" in sys.argv[1:]))
