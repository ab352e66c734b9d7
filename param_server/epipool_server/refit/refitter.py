"""One refit: from the pooled sums to a publication, or to the reason why there is none."""

import hashlib
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.protocol.publication import Publication, encode_draws
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.effort import FULL, Effort
from epipool_server.refit.expansion import (
    centre_of,
    doubts,
    extrapolation,
    next_expansion,
    next_step,
)
from epipool_server.refit.marginal_likelihood import log_evidence
from epipool_server.refit.posterior import Posterior
from epipool_server.refit.surface import NO_GAIN, Surface
from epipool_server.refit.widening import Widening

if TYPE_CHECKING:
    from epipool_server.refit.prepared import PreparedModel
    from epipool_server.refit.sampling import Chains

PUBLISHED_DRAWS = 1000
_MODELS_KEPT = 4
_QUIET_MULTIPLE_RANGE = (0.1, 100.0)


class RefitFailed(Exception):
    """The sampler's diagnostics failed, so there is nothing to publish."""


@dataclass(frozen=True)
class Refit:
    publication: Publication
    draws: bytes  # for phones
    record: bytes  # a `Posterior`, for people


def _failure(chains: "Chains", effort: Effort) -> str | None:
    if chains.max_rhat > effort.max_rhat:
        return f"the chains disagree: R-hat is {chains.max_rhat:.3g}, above {effort.max_rhat}"
    if chains.min_ess < effort.min_ess:
        return f"only {chains.min_ess:.0f} effective draws, under {effort.min_ess:.0f}"
    if chains.diverging.mean() > effort.max_divergent_share:
        return f"{chains.diverging.sum()} of {chains.diverging.size} transitions diverged"
    return None


def quiet_multiple(assumed: float, believed: float) -> float:
    if assumed <= 0 or believed <= 0:
        return 1.0
    return float(np.clip(believed / assumed, *_QUIET_MULTIPLE_RANGE))


class Refitter:
    """Keeps compiled models between rounds. `effort` may be changed between refits."""

    def __init__(self, effort: Effort = FULL) -> None:
        self.effort = effort
        self._prepared: dict[str, PreparedModel] = {}

    def _prepare(self, model: Model) -> "PreparedModel":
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
    ) -> tuple["Chains", Surface, list[str]]:
        """Try harder, then with all upward curvature reversed, before giving up."""
        if not (informed := prepared.curves.informed_by(pooled)):
            return prepared.prior_chains, surface, []
        surface, mode, tethered = prepared.locate(surface, pooled.tally("infections"))
        limited = ["this round's move was limited, which narrows the intervals"] * tethered
        concave = "the pooled likelihood could be sampled only with its upward curvature reversed"
        for attempt, effort, caveats in (
            (surface, self.effort, limited),
            (surface, self.effort.redoubled(), limited),
            (surface._replace(trust=NO_GAIN), self.effort.redoubled(), [*limited, concave]),
        ):
            try:
                chains = prepared.sample(attempt, informed, mode, effort, seed)
            except RuntimeError as error:
                raise RefitFailed(f"the sampler stopped: {error}") from error
            if (failure := _failure(chains, effort)) is None:
                return chains, attempt, caveats
        raise RefitFailed(failure)

    def refit(
        self, model: Model, pooled: Likelihood, previous: Publication | None, seed: int
    ) -> Refit:
        layout = model.layout
        prepared = self._prepare(model)
        pooled = pooled.widened(layout.dimension)
        expansion = centre_of(layout, prepared.prior.values)
        if previous is not None:
            expansion[: len(previous.expansion)] = previous.expansion
        plain = Surface.of(pooled, layout.coordinates(expansion))
        chains, surface, caveats = self._sample(prepared, pooled, plain, seed)
        standard = chains.standard.reshape(-1, chains.standard.shape[-1])
        draws, beyond_span = prepared.draws(standard) if pooled else (prepared.prior, 0.0)
        centre = centre_of(layout, draws.values)

        def height(points: Floats) -> Floats:
            return surface(layout.coordinates(prepared.curves.evaluate(points)[1]))

        rng = np.random.default_rng(seed)
        evidence = (
            float(pooled(surface.centre)) + log_evidence(height, standard, rng) if pooled else 0.0
        )
        distance, strain = extrapolation(pooled, plain, layout.coordinates(centre))
        pull = layout.coordinates(centre) - surface.centre
        step = next_step(model.damping, previous, plain, pull)
        beyond_trust = float(np.mean(plain.gain(layout.coordinates(draws.values)) > plain.trust))
        caveats = caveats + doubts(pooled, strain, beyond_span, beyond_trust)
        if pooled and self.effort.min_ess < FULL.min_ess:
            caveats.append("the sampler ran only briefly")
        # Phones keep the draws as sampled: only from those can they divide their own share out.
        reported, widening = draws, Widening.of(pooled)
        if widening.reasons:
            reported, _ = prepared.draws(widening.blur(standard, model, prepared.prior, rng))
        posterior = Posterior(model, reported, prepared.prior, chains.diverging)
        report: dict[str, Any] = {
            "summary": posterior.summary(),
            "as_sampled": {
                key: {"mean": float(each.mean()), "sd": float(each.std())}
                for key, each in draws.quantities.items()
            },
            "diagnostics": {
                "max_rhat": chains.max_rhat,
                "min_ess": chains.min_ess,
                "divergences": int(chains.diverging.sum()),
                "extrapolation": distance,
                "strain": strain,
                "beyond_span": beyond_span,
                "beyond_trust": beyond_trust,
                "looped_share": widening.looped_share,
                "widened_for": widening.reasons,
                "settled": not caveats,
                "causes": caveats,
                "step": step,
            },
            "evidence": {
                "phones": round(pooled.tally("phones")),
                "infections": pooled.tally("infections"),
                "log_evidence": evidence,
            },
            "model": prepared.description,
        }
        spacing = max(len(draws.values) // PUBLISHED_DRAWS, 1)
        published_draws = encode_draws(layout, draws.values[::spacing])
        publication = Publication(
            layout=layout,
            mean=draws.values.mean(axis=0),
            expansion=next_expansion(layout, expansion, centre, step["damping"])
            if pooled
            else centre,
            draws_sha256=hashlib.sha256(published_draws).hexdigest(),
            regions=model.regions,
            threshold=model.threshold,
            quiet_multiple=quiet_multiple(*map(pooled.tally, ("quiet_assumed", "quiet_believed"))),
            costs=model.costs,
            rules=model.rules,
            aliases=model.aliases,
            report=report,
        )
        return Refit(publication, published_draws, posterior.encode(prepared.description))
