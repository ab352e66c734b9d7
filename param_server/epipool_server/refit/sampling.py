"""The PyMC model of a pool, sampled with nutpie and checked with ArviZ."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_server.refit.effort import Effort

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor
    import arviz
    import nutpie
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    import xarray
    from nutpie.compiled_pyfunc import from_pyfunc

_TAILS = (0.05, 0.95)
_START_SPREAD = 0.5  # of the chains, in rough posterior SDs

# From a standard normal draw of every parameter to the log posterior and its gradient.
LogDensity = Callable[[Floats], tuple[float, Floats]]


class _LogPosterior(pytensor.graph.Op):  # type: ignore[misc]
    """Priors, then families, then curves, then the likelihood: its value and its gradient.

    It is one node because its parts are compiled already, and each further node would either be
    interpreted, tripling the time of a refit, or compiled anew in every process.
    """

    log_density: LogDensity

    def make_node(self, standard: Any) -> Any:
        return pytensor.graph.Apply(self, [standard], [pt.dscalar(), standard.type()])

    def perform(self, node: Any, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        height, outputs[1][0] = self.log_density(inputs[0])
        outputs[0][0] = np.array(height)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    if not hasattr(pytensor.graph.Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


@contextmanager
def _without_numba() -> Iterator[None]:
    """ArviZ 0.23 would compile a variance in every process, which takes longer than it saves."""
    switch = getattr(arviz, "Numba", SimpleNamespace(numba_flag=False))
    before, switch.numba_flag = switch.numba_flag, False
    try:
        yield
    finally:
        switch.numba_flag = before


@dataclass(frozen=True)
class Chains:
    standard: Floats  # (chains, draws, parameters)
    diverging: Any  # (chains, draws)
    max_rhat: float
    min_ess: float

    @classmethod
    def of(cls, sampled: Floats, informed: Any, size: int, diverging: Any, seed: int) -> "Chains":
        """`sampled` has the `informed` parameters. The others are drawn from their prior."""
        draws = xarray.Dataset({"standard": (("chain", "draw", "parameter"), sampled)})
        # A stuck chain has no variance, and fails its check.
        with np.errstate(all="ignore"), _without_numba():
            rhat = np.asarray(arviz.rhat(draws)["standard"])
            # The tails are named, since ArviZ 0.23 and 1 differ in what they mean by "tail".
            tails = (arviz.ess(draws, method="quantile", prob=p) for p in _TAILS)
            ess = [np.asarray(e["standard"]) for e in (arviz.ess(draws, method="bulk"), *tails)]
        standard = np.random.default_rng([seed, 1]).standard_normal((*sampled.shape[:2], size))
        standard[..., informed] = sampled
        return cls(
            standard,
            diverging,
            max_rhat=float(np.nan_to_num(rhat, nan=np.inf).max()),
            min_ess=float(np.nan_to_num(ess).min()),
        )

    @classmethod
    def independent(cls, standard: Floats) -> "Chains":
        diverging = np.zeros(standard.shape[:2], dtype=bool)
        return cls(standard, diverging, max_rhat=1.0, min_ess=float(diverging.size))

    def failure(self, effort: Effort) -> str | None:
        if self.max_rhat > effort.max_rhat:
            return f"the chains disagree: R-hat is {self.max_rhat:.4g}, above {effort.max_rhat}"
        if self.min_ess < effort.min_ess:
            return f"only {self.min_ess:.0f} effective draws, under {effort.min_ess:.0f}"
        if self.diverging.mean() > effort.max_divergent_share:
            return f"{self.diverging.sum()} of {self.diverging.size} transitions diverged"
        return None


class Sampler:
    """Built once for a model and its `informed` parameters, then reused for each round's sums."""

    def __init__(self, size: int, informed: tuple[int, ...]) -> None:
        self._size, self._informed, self._density = size, list(informed), _LogPosterior()
        interpreted = pytensor.compile.Mode("vm", "fast_run")
        with pytensor.config.change_flags(cxx=""), pm.Model() as model:
            pm.Potential("posterior", self._density(pm.Flat("standard", shape=len(informed)))[0])
            (point,) = model.value_vars
            logp = model.potentiallogp
            self._logp_and_gradient = pm.compile(
                [point], [logp, pytensor.grad(logp, point)], mode=interpreted, trust_input=True
            )

    def sample(
        self, log_density: LogDensity, mean: Floats, covariance: Floats, effort: Effort, seed: int
    ) -> Chains:
        """`mean` and `covariance` are a rough posterior of the informed parameters.

        The sampler works where that is standard normal, which leaves it little to adapt to.
        """
        size = len(mean)
        origin, factor = np.zeros(self._size), np.zeros((self._size, size))
        origin[self._informed], factor[self._informed] = mean, np.linalg.cholesky(covariance)

        def whitened(point: Floats) -> tuple[float, Floats]:
            height, gradient = log_density(origin + factor.dot(point))
            return height, gradient.dot(factor)

        self._density.log_density = whitened

        def logp_and_gradient(point: Floats) -> tuple[float, Floats]:
            logp, gradient = self._logp_and_gradient(point)
            return float(logp), gradient

        target = from_pyfunc(
            size,
            lambda: logp_and_gradient,
            lambda *_: lambda point: {"standard": np.array(point)},
            [np.dtype("float64")],
            [(size,)],
            ["standard"],
            make_initial_point_fn=lambda s: np.random.default_rng(s).normal(0, _START_SPREAD, size),
        )
        trace = nutpie.sample(
            target,
            draws=effort.draws,
            tune=effort.tune,
            chains=effort.chains,
            target_accept=effort.target_accept,
            maxdepth=effort.max_depth,
            cores=1,  # the chains share one interpreter, and the map's work space
            seed=seed,
            save_warmup=False,
            progress_bar=False,
        )
        sampled = mean + np.asarray(trace["posterior"]["standard"]) @ factor[self._informed].T
        diverging = np.asarray(trace["sample_stats"]["diverging"], dtype=bool)
        return Chains.of(sampled, self._informed, self._size, diverging, seed)
