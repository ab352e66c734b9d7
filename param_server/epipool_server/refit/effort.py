"""How long the sampler runs, and what its diagnostics must show."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Effort:
    chains: int = 4
    tune: int = 150
    draws: int = 1000
    target_accept: float = 0.8
    max_depth: int = 8
    max_rhat: float = 1.01
    min_ess: float = 400  # in the bulk and in the tails
    max_divergent_share: float = 0.005

    def redoubled(self) -> "Effort":
        return replace(
            self, tune=2 * self.tune, draws=2 * self.draws, target_accept=0.95, max_depth=9
        )


FULL = Effort()

# For a study's rounds on their way to the mode. What they publish is not settled.
DRAFT = Effort(
    chains=2, tune=60, draws=150, max_depth=7, max_rhat=1.2, min_ess=15, max_divergent_share=0.1
)

# The same where nothing is published: draws of the Laplace approximation, with no sampler.
LAPLACE = replace(DRAFT, tune=0, draws=100)

# For a pool's earlier periods, which are drawn again in every round.
ROUGH = replace(LAPLACE, draws=200)
