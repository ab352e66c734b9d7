"""A model made ready to fit: compiled, with its prior drawn."""

from functools import partial
from pathlib import Path

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError, names_file
from epipool_server.refit.derived import quantities
from epipool_server.refit.effort import FULL, Effort
from epipool_server.refit.log_density import CurveMap
from epipool_server.refit.mode import Newton
from epipool_server.refit.posterior import Draws
from epipool_server.refit.sampling import Chains, Sampler
from epipool_server.refit.surface import Surface


class PreparedModel:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.curves = CurveMap(model)
        self._samplers: dict[tuple[int, ...], Sampler] = {}
        # The prior needs no sampler, and is the same in every round.
        shape = (FULL.chains, FULL.draws, self.curves.size)
        self._standard = np.random.default_rng(0).standard_normal(shape)
        self.prior = self.draws(self._standard.reshape(-1, self.curves.size))[0]
        self.description = model.to_json()
        # Publications are public, and the folders of the operator's machine are not.
        self.description["families"] = {
            curve: Path(name).name if names_file(name) else name
            for curve, name in self.description["families"].items()
        }

    @property
    def start(self) -> Floats:
        """Where phones first expand, on the standard normal scale: within two prior SDs."""
        given, priors = self.model.start, self.model.parameters.items()
        return np.clip([p.standard(given[n]) if n in given else 0.0 for n, p in priors], -2, 2)

    @property
    def prior_chains(self) -> Chains:
        return Chains.independent(self._standard)

    def sampler(self, informed: tuple[int, ...]) -> Sampler:
        if informed not in self._samplers:
            self._samplers[informed] = Sampler(self.curves.size, informed)
        return self._samplers[informed]

    def sample(
        self, surface: Surface, informed: tuple[int, ...], mode: Newton, effort: Effort, seed: int
    ) -> Chains:
        at = list(informed)
        mean, covariance = mode.point[at], np.asarray(np.linalg.inv(mode.precision[np.ix_(at, at)]))
        if not effort.tune:
            # The same normals in every round, so that draws differ only as the posterior does.
            standard = self._standard[: effort.chains, : effort.draws].copy()
            standard[..., at] = mean + standard[..., at] @ np.linalg.cholesky(covariance).T
            return Chains.independent(standard)
        log_density = partial(self.curves.log_posterior, surface=surface)
        sample = partial(self.sampler(informed).sample, log_density, seed=seed)
        chains = sample(mean, covariance, effort)
        if chains.failure(effort):
            # The posterior is far from normal, so the draws describe it better than its mode does.
            draws = chains.standard[..., at].reshape(-1, len(at))
            covariance = 0.9 * np.atleast_2d(np.cov(draws.T)) + 0.1 * covariance
            chains = sample(draws.mean(axis=0), covariance, effort.redoubled())
        return chains

    def draws(self, standard: Floats) -> tuple[Draws, float]:
        """The draws, and the median share of incubation periods beyond the span.

        A mean would follow the prior's long tail, and blame the span whenever evidence is weak.
        """
        parameters, values = self.curves.evaluate(standard)
        for name, part in self.model.layout.split(values).items():
            highest = 1 if self.model.layout.blocks[name].arcsine else np.inf
            if not np.all((part >= 0) & (part <= highest)):
                raise ModelError(f"the family of {name} gives values that are not probabilities")
        named = dict(zip(self.model.parameters, parameters.T, strict=True))
        found, beyond_span = quantities(self.model, named, values)
        return Draws(named, found, values), float(np.median(beyond_span))
