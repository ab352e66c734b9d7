"""A disease as a phone knows it: numbers on a grid of time steps, with no family behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# The most infectious fifth of people cause `top_fifth_share` of transmission.
TOP_FIFTH = 0.2


@dataclass(frozen=True, eq=False)
class TestCurve:
    """One kind of test. `sensitivity[i]` applies `first_step + i` steps after onset.

    The rest are chances that someone takes it: `prompted` for each illness, and the others daily.
    `repeated` follows a first test for symptoms. With no `routine`, tests follow a protocol.
    `laboratory` is the share of tests whose result is entered whatever it is.
    """

    __test__ = False  # not a pytest class, whatever its name

    first_step: int
    sensitivity: Floats
    specificity: float
    routine: float = 0.0
    prompted: float = 0.0
    repeated: float = 0.0
    after_positive: float = 0.0
    advised: float = 0.0
    laboratory: float = 0.0


@dataclass(frozen=True, eq=False)
class Curves:
    """Everything inference needs to know of the disease. All values are probabilities.

    `incubation[k]` is the chance that onset comes `k` steps after exposure. `shedding[i]` is the
    chance that a contact of weight 1 transmits, `shedding_first_step + i` steps after onset.
    Rates are per step. `seeding` and `earlier_rate` describe the start of a study: the extra
    exposure on its first step, and the rate on the steps before it. `unseen_reproduction` is no
    probability: it is how many doses one infected person gives to people who log no contact.
    """

    incubation: Floats
    asymptomatic_share: float
    shedding_first_step: int
    shedding: Floats
    asymptomatic_shedding: Floats
    background_rate: float
    false_onset_rate: float
    tests: Mapping[str, TestCurve] = field(default_factory=dict)
    top_fifth_share: float = TOP_FIFTH
    seeding: float = 0.0
    earlier_rate: float = 0.0
    unseen_reproduction: float = 0.0
    logged_onsets: float = 1.0  # the chance that a true onset is reported
    logged_negatives: float = 1.0
    false_onset_spread: float = 0.0  # that a housemate's false onset leads to one's own
    # Of those whom symptoms will prompt to test and who have not yet, the share who do on that day.
    tested_on_day_0: float = 0.5
    tested_on_day_1: float = 0.5
    tested_on_day_2: float = 0.5
    tested_later: float = 0.5
    weight_exponent: float = 1.0

    def doses(self, weights: Floats) -> Floats:
        """The multiple of the hazard that a day's contact of each weight carries."""
        return np.asarray(np.power(weights, self.weight_exponent) * (weights > 0))
