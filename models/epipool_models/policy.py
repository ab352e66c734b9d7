"""What the operator decides, apart from the priors on the disease."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from epipool_models.protocol.publication import DEFAULT_REGION

# In nats. `python -m validation threshold` gives its bias and its traffic, beside other values'.
DEFAULT_THRESHOLD = 1e-3
DEFAULT_PERIOD = 7  # so that each has every day of the week


@dataclass(frozen=True)
class OperatorPolicy:
    """regions: each one's multiple of the background rate.
    costs, rules: the settings of `Costs` and of `Rules` that differ from the defaults.
    threshold: the news, in nats, that makes a key worth publishing.
    damping: the largest share of a Newton step that the point of expansion takes in one round.
    aliases: other names for each kind of test.
    opening_day: the UTC day on which a study's pool opened in the middle of an outbreak.
    start: values of some parameters at which phones first expand, in place of the priors' centre.
    period: the days for which the disease is taken to stay the same; 0 is for ever.
    changes: the UTC days on which it is known to have changed.
    home_weight: the weight of a day's contact at home. With it, summaries give the attack rate.
    """

    regions: Mapping[str, float] = field(default_factory=lambda: {DEFAULT_REGION: 1.0})
    costs: Mapping[str, Any] = field(default_factory=dict)
    threshold: float = DEFAULT_THRESHOLD
    damping: float = 0.8
    rules: Mapping[str, Any] = field(default_factory=dict)
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    opening_day: int | None = None
    start: Mapping[str, float] = field(default_factory=dict)
    period: int = DEFAULT_PERIOD
    changes: Sequence[int] = ()
    home_weight: float | None = None

    def _policy_json(self, kinds: Sequence[str]) -> dict[str, Any]:
        # Left out when empty, so that a server which has none of them still takes the model.
        optional = {
            "rules": dict(self.rules),
            "aliases": {kind: list(self.aliases[kind]) for kind in kinds if self.aliases.get(kind)},
            "opening_day": self.opening_day,
            "start": dict(self.start),
            "changes": list(self.changes),
            "home_weight": self.home_weight,
        }
        return {
            "regions": dict(self.regions),
            "costs": dict(self.costs),
            "threshold": self.threshold,
            "damping": self.damping,
            **({} if self.period == DEFAULT_PERIOD else {"period": self.period}),
            **{name: settings for name, settings in optional.items() if settings},
        }
