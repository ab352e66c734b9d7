"""One refit: from the pooled sums to a publication, or to the reason why there is none."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.pressure import generation_days, pressure_of
from epipool_models.protocol.publication import Publication, encode_draws, encode_unseen_draws
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.convergence import (
    NO_NOISE,
    Attempt,
    Noise,
    causes,
    looped_share,
    moves_between,
    next_course,
    reach_of,
)
from epipool_server.refit.effort import FULL, Effort
from epipool_server.refit.epidemic import epidemic_of
from epipool_server.refit.marginal_likelihood import log_marginal_likelihood
from epipool_server.refit.posterior import Posterior
from epipool_server.refit.state import FRESH, RefitState
from epipool_server.refit.step import centre_of, next_expansion, next_step
from epipool_server.refit.surface import NO_GAIN, Surface

if TYPE_CHECKING:
    from epipool_server.refit.prepared import PreparedModel
    from epipool_server.refit.sampling import Chains

PUBLISHED_DRAWS = 1000
_MODELS_KEPT = 4
_QUIET_MULTIPLE_RANGE = (0.1, 1000.0)


class RefitFailed(Exception):
    """The sampler's diagnostics failed, so there is nothing to publish."""


@dataclass(frozen=True)
class Refit:
    publication: Publication
    draws: bytes  # for phones
    record: bytes  # a `Posterior`, for people
    state: RefitState = FRESH  # for the next refit
    unthinned: Floats | None = None

    @property
    def values(self) -> Floats:
        """As many draws of the curves as were kept."""
        return self.publication.read_draws(self.draws) if self.unthinned is None else self.unthinned


def quiet_multiple(assumed: float, believed: float) -> float:
    if assumed <= 0 or believed <= 0:
        return 1.0
    return float(np.clip(believed / assumed, *_QUIET_MULTIPLE_RANGE))


def _learns_alike(model: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether the same evidence gives one posterior under both descriptions of a model."""
    return all(model[part] == other[part] for part in ("families", "priors"))


class Refitter:
    """Keeps compiled models between rounds. `effort` may be changed between refits."""

    def __init__(self, effort: Effort = FULL) -> None:
        self.effort = effort
        self._prepared: dict[str, PreparedModel] = {}

    def prepare(self, model: Model) -> "PreparedModel":
        from epipool_server.refit.prepared import PreparedModel  # imports PyMC

        families = [id(model.family(curve)) for curve in model.roles]  # an author's file may change
        key = json.dumps([model.to_json(), families])
        prepared = self._prepared.pop(key) if key in self._prepared else PreparedModel(model)
        self._prepared[key] = prepared  # the most recent goes last
        while len(self._prepared) > _MODELS_KEPT:
            del self._prepared[next(iter(self._prepared))]
        return prepared

    def _sample(
        self, prepared: "PreparedModel", pooled: Likelihood, surface: Surface, seed: int
    ) -> tuple["Chains", Surface, Attempt]:
        """Try harder, then with all upward curvature reversed, before giving up."""
        brief = self.effort.min_ess < FULL.min_ess
        if not (informed := prepared.curves.informed_by(pooled)):
            return prepared.prior_chains, surface, Attempt(brief=brief)
        surface, mode, tethered = prepared.locate(surface, pooled.tally("infections"))
        for sampled, effort in (
            (surface, self.effort),
            (surface, self.effort.redoubled()),
            (surface._replace(trust=NO_GAIN), self.effort.redoubled()),
        ):
            try:
                chains = prepared.sample(sampled, informed, mode, effort, seed)
            except RuntimeError as error:
                raise RefitFailed(f"the sampler stopped: {error}") from error
            if (failure := chains.failure(effort)) is None:
                return chains, sampled, Attempt(tethered, sampled is not surface, brief)
        raise RefitFailed(failure)

    def refit(
        self,
        model: Model,
        pooled: Likelihood,
        previous: Publication | None,
        seed: int,
        state: RefitState = FRESH,
        noise: Noise = NO_NOISE,
    ) -> Refit:
        """`state` is what the refit behind `previous` left."""
        layout = model.layout
        prepared = self.prepare(model)
        pooled = pooled.widened(layout.dimension)
        expansion = centre_of(layout, prepared.prior.values)
        if previous is not None:
            expansion[: len(previous.expansion)] = previous.expansion
        plain = Surface.of(pooled, layout.coordinates(expansion))
        chains, surface, attempt = self._sample(prepared, pooled, plain, seed)
        standard = chains.standard.reshape(-1, chains.standard.shape[-1])
        draws, beyond_span = prepared.draws(standard) if pooled else (prepared.prior, 0.0)
        centre = centre_of(layout, draws.values)

        def height(points: Floats) -> Floats:
            return surface(layout.coordinates(prepared.curves.evaluate(points)[1]))

        rng, log_marginal = np.random.default_rng(seed), 0.0
        if pooled:
            log_marginal = float(pooled(surface.centre))
            log_marginal += log_marginal_likelihood(height, standard, rng)
        spaced = draws.values[:: max(len(draws.values) // PUBLISHED_DRAWS, 1)]
        epidemic = epidemic_of(pooled, layout, spaced, rng, noise.daily_sd)
        posterior = Posterior(model, draws, prepared.prior, chains.diverging, epidemic)
        summary = posterior.summary()

        point = layout.coordinates(centre)
        step = next_step(model.damping, state.step, plain, point - plain.centre)
        reach = reach_of(pooled, plain, point, layout.coordinates(draws.values), beyond_span)
        moves = {}
        # Fresh noise moves a posterior to and fro, and its intervals allow for that.
        if (
            previous
            and not noise.daily_sd
            and _learns_alike(previous.report["model"], prepared.description)
        ):
            moves = moves_between(previous.report["summary"], summary)
        course = next_course(state.course, pooled, reach, step.alignment, moves)
        doubts = [*causes(pooled, attempt, reach, course), *noise.causes]
        report: dict[str, Any] = {
            "summary": summary,
            # This and `widened_for` are for readers of the first release, which widened summaries.
            "as_sampled": {
                key: {"mean": row["mean"], "sd": row["sd"]} for key, row in summary.items()
            },
            "diagnostics": {
                "max_rhat": chains.max_rhat,
                "min_ess": chains.min_ess,
                "divergences": int(chains.diverging.sum()),
                "extrapolation": reach.extrapolation,
                "strain": reach.strain,
                "beyond_span": beyond_span,
                "beyond_trust": reach.beyond_trust,
                "looped_share": looped_share(pooled),
                "widened_for": [],
                "settled": not doubts,
                "causes": doubts,
            },
            "evidence": {
                "phones": round(pooled.tally("phones")),
                "infections": pooled.tally("infections"),
                "log_evidence": log_marginal,
            },
            "model": prepared.description,
        }
        published_draws = encode_draws(layout, spaced)
        following = next_expansion(layout, expansion, centre, step.damping) if pooled else centre
        # The quiet default is a multiple of the background rate, and must not move with it.
        assumed, believed = map(pooled.tally, ("quiet_assumed", "quiet_believed"))
        rate, next_rate = (
            layout.split(each)["background_rate"].item() for each in (expansion, following)
        )
        generation = generation_days(layout, following)
        publication = Publication(
            layout=layout,
            mean=draws.values.mean(axis=0),
            expansion=following,
            draws_sha256=hashlib.sha256(published_draws).hexdigest(),
            regions=model.regions,
            threshold=model.threshold,
            quiet_multiple=quiet_multiple(assumed * next_rate, believed * rate),
            costs=model.costs,
            rules=model.rules,
            aliases=model.aliases,
            report=report,
            opening_day=model.opening_day,
            pressure=pressure_of(pooled.daily, pooled.tally("stranger_infections"), generation),
            unseen_draws=encode_unseen_draws(layout, spaced),
        )
        record = posterior.encode(prepared.description)
        return Refit(publication, published_draws, record, RefitState(step, course), draws.values)
