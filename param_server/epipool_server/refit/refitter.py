"""One refit: from the pooled sums to a publication, or to the reason why there is none."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.findings import verdict
from epipool_models.force_of_infection import force_of_infection, generation_days
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.changes import over_time, summary_of
from epipool_server.refit.convergence import (
    CONVERGED,
    MAX_DISTANCE,
    NO_NOISE,
    Distances,
    Noise,
    findings_of,
    looped_share,
)
from epipool_server.refit.effort import FULL, ROUGH, Effort
from epipool_server.refit.epidemic import epidemic_of
from epipool_server.refit.marginal_likelihood import log_marginal_likelihood
from epipool_server.refit.method_error import error_multiple, with_method_error
from epipool_server.refit.misfit import calibration_findings, calibration_of, score_findings
from epipool_server.refit.mode import Newton, Step, find_mode, nearest_point, next_step
from epipool_server.refit.posterior import Posterior
from epipool_server.refit.state import FRESH, RefitState
from epipool_server.refit.surface import Surface
from epipool_server.refit.walk import smooth

if TYPE_CHECKING:
    from epipool_server.refit.prepared import PreparedModel
    from epipool_server.refit.sampling import Chains

PUBLISHED_DRAWS = 1000
_MODELS_KEPT, _DISTANCES_KEPT = 4, 10
_QUIET_MULTIPLE_RANGE = (0.1, 1000.0)


class RefitFailed(Exception):
    """The sampler's diagnostics failed, so there is nothing to publish."""


@dataclass(frozen=True)
class Refit:
    """What one refit gives. `unthinned` saves decoding the `record` to get its draws."""

    publication: Publication
    draws: bytes  # for phones
    record: bytes  # a `Posterior`, for people
    state: RefitState = FRESH  # for the next refit
    unthinned: Floats | None = None

    @property
    def values(self) -> Floats:
        """All the posterior's `(draws, values)`, of which phones get a thousand."""
        return (
            Posterior.decode(self.record).draws.values if self.unthinned is None else self.unthinned
        )


def quiet_multiple(assumed: float, believed: float) -> float:
    if assumed <= 0 or believed <= 0:
        return 1.0
    return float(np.clip(believed / assumed, *_QUIET_MULTIPLE_RANGE))


def _expansion(
    prepared: "PreparedModel", previous: Publication | None, step: Step | None
) -> tuple[Floats, Step]:
    """The values at which phones expanded, and the step that led to them."""
    curves, layout = prepared.curves, prepared.model.layout
    origin = prepared.start
    values = curves.values(origin)
    if previous is None:
        return values, Step(origin.tolist(), 1.0)
    values = layout.join(layout.split(values) | previous.layout.split(previous.expansion))
    same_size = step and len(step.point) == curves.size
    if step and same_size and np.allclose(curves.values(np.array(step.point)), values, 1e-9, 1e-12):
        return values, step
    return values, Step(nearest_point(curves, layout.coordinates(values)).tolist(), 1.0)


def _sample(
    prepared: "PreparedModel",
    pooled: Likelihood,
    surface: Surface,
    mode: Newton,
    effort: Effort,
    seed: int,
) -> "Chains":
    if not (informed := prepared.curves.informed_by(pooled)):
        return prepared.prior_chains
    try:
        chains = prepared.sample(surface, informed, mode, effort, seed)
    except RuntimeError as error:
        raise RefitFailed(f"the sampler stopped: {error}") from error
    if failure := chains.failure(effort):
        raise RefitFailed(failure)
    return chains


class Refitter:
    """Keeps compiled models between rounds. Both efforts may be changed between refits.

    With a `draft`, that is the effort for every round that has not converged to the mode.
    """

    def __init__(self, effort: Effort = FULL) -> None:
        self.effort = effort
        self.draft: Effort | None = None
        self._prepared: dict[str, PreparedModel] = {}

    def prepare(self, model: Model) -> "PreparedModel":
        """The model, compiled and with its prior drawn. Raises ModelError if it cannot be used."""
        from epipool_server.refit.prepared import PreparedModel  # imports PyMC

        families = [id(model.family(curve)) for curve in model.roles]  # an author's file may change
        key = json.dumps([model.to_json(), families])
        prepared = self._prepared.pop(key) if key in self._prepared else PreparedModel(model)
        self._prepared[key] = prepared  # the most recent goes last
        while len(self._prepared) > _MODELS_KEPT:
            del self._prepared[next(iter(self._prepared))]
        return prepared

    def refit(
        self,
        model: Model,
        pooled: Likelihood,
        previous: Publication | None,
        seed: int,
        state: RefitState = FRESH,
        noise: Noise = NO_NOISE,
    ) -> Refit:
        """Sample the posterior given the `pooled` messages (Tang 2020, section 4.2).

        `previous` is the publication at which phones expanded them, and `state` is what its refit
        left. Raises RefitFailed if the sampler's diagnostics fail.
        """
        layout = model.layout
        prepared = self.prepare(model)
        pooled = pooled.placed(layout.schema)
        curves = prepared.curves
        expansion, last = _expansion(prepared, previous if pooled else None, state.step)
        centre, periods, start = layout.coordinates(expansion), state.periods, np.array(last.point)
        recent = periods.recent(pooled)
        surface = steady = Surface.of(recent, centre)
        mode = steady_mode = find_mode(curves, steady, start)
        periods = periods.expanded(layout.schema, centre, bool(previous and previous.frozen))
        by_period, earlier = periods.evidence(pooled, centre), list[Surface]()
        if len(by_period) > 1 and curves.informed_by(pooled):
            (*earlier, surface), jumps = smooth(prepared, by_period, mode.point, model.changes)
            mode, periods = find_mode(curves, surface, mode.point), periods.with_jumps(jumps)
        # Unless old evidence is frozen, the error of expanding it afresh would be taken for news.
        # The point of expansion then follows the recent evidence as one period, and moves slowly.
        frozen = periods.freeze(pooled)
        newton = Newton.at(curves, surface if frozen else steady, start)
        evidence = [*map(pooled.tally, ("phones", "contact_weight")), *pooled.daily.days[-1:]]
        distance = newton.distance / error_multiple(recent) if pooled else 0.0
        step = next_step(newton, distance, last, evidence, model.damping) if pooled else last
        effort = self.draft if self.draft and distance > CONVERGED else self.effort
        chains = _sample(prepared, pooled, surface, mode, effort, seed)
        standard = chains.standard.reshape(-1, chains.standard.shape[-1])
        draws, beyond_span = prepared.draws(standard) if pooled else (prepared.prior, 0.0)

        def height(points: Floats) -> Floats:
            return surface(layout.coordinates(curves.evaluate(points)[1]))

        rng, log_marginal = np.random.default_rng(seed), 0.0
        if pooled:
            log_marginal = float(pooled(surface.centre))
            log_marginal += log_marginal_likelihood(height, standard, rng)
        spaced = draws.values[:: max(len(draws.values) // PUBLISHED_DRAWS, 1)]
        epidemic = epidemic_of(pooled, layout, spaced, rng, noise.daily_sd)
        posterior = Posterior(model, draws, prepared.prior, chains.diverging, epidemic)
        summary = with_method_error(posterior.summary(), pooled)

        at_mode = layout.coordinates(curves.values(mode.point))
        distances = Distances.of(recent, distance, None if frozen else at_mode, beyond_span)
        calibration = calibration_of(recent, layout.step)
        findings = [
            *findings_of(recent, summary, distances, effort.min_ess < FULL.min_ess),
            *noise.findings,
        ]
        # Far from the mode, predictions fail for want of rounds.
        if pooled and distance <= MAX_DISTANCE:
            findings += calibration_findings(calibration)
            findings += score_findings(prepared, steady, steady_mode.point)
        informed = curves.informed_by(pooled)
        summaries = [summary_of(prepared, s, informed, mode.point, ROUGH) for s in earlier]
        history, changed = over_time(
            [each.start for each in by_period[-len(earlier) - 1 :]],
            periods.end,
            [*summaries, summary],
            lagged=pooled.tally("contact_weight") > 0,
        )
        findings += changed
        report: dict[str, Any] = {
            "summary": summary,
            # This, `widened_for` and `beyond_trust` are kept for readers of earlier releases.
            "as_sampled": {
                key: {"mean": row["mean"], "sd": row["sd"]} for key, row in summary.items()
            },
            "diagnostics": {
                "max_rhat": chains.max_rhat,
                "min_ess": chains.min_ess,
                "divergences": int(chains.diverging.sum()),
                **distances.to_json(),
                "beyond_trust": 0.0,
                "looped_share": looped_share(pooled),
                "widened_for": [],
                **verdict(findings),
            },
            "evidence": {
                "phones": round(pooled.tally("phones")),
                "infections": pooled.tally("infections"),
                "current_infections": periods.current_infections(pooled),
                "log_evidence": log_marginal,
            },
            **(history if periods.start is not None else {"periods": [], "changes": []}),
            "calibration": calibration,
            "model": prepared.description,
        }
        following = curves.values(np.array(step.point))
        # The quiet default is a multiple of the background rate, and must not move with it.
        assumed, believed = map(pooled.tally, ("quiet_assumed", "quiet_believed"))
        rate, next_rate = (
            layout.split(each)["background_rate"].item() for each in (expansion, following)
        )
        generation = generation_days(layout, following)
        publication, published_draws = Publication(
            layout=layout,
            mean=draws.values.mean(axis=0),
            expansion=following,
            draws_sha256="",
            regions=model.regions,
            threshold=model.threshold,
            quiet_multiple=quiet_multiple(assumed * next_rate, believed * rate),
            costs=model.costs,
            rules=model.rules,
            aliases=model.aliases,
            report=report,
            opening_day=model.opening_day,
            frozen=frozen,
            pressure=force_of_infection(
                pooled.daily, pooled.tally("stranger_infections"), generation
            ),
        ).with_draws(spaced)
        record = posterior.encode(prepared.description)
        state = RefitState(step, (*state.course[1 - _DISTANCES_KEPT :], distance), periods)
        return Refit(publication, published_draws, record, state, draws.values)
