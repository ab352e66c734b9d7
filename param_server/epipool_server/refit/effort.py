"""How long the sampler runs, and what its diagnostics must show."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Effort:
    chains: int = 4
    tune: int = 200
    draws: int = 750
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

# Enough to say where phones should expand next. What it publishes is not settled.
DRAFT = Effort(
    chains=2, tune=100, draws=200, max_depth=7, max_rhat=1.15, min_ess=20, max_divergent_share=0.1
)
