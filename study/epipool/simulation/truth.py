"""The true value of each summary key."""

import numpy as np

from epipool.simulation.disease import SENSITIVITY_DAYS, SHEDDING_DAYS, Disease
from epipool.simulation.town import Habits

_IDEAL = Habits()


def _secondary_attack_rate(disease: Disease, weight: float) -> float:
    """Of a symptomatic case. All delays beyond the first day of shedding give the same dose."""
    delays = np.arange(2 - SHEDDING_DAYS[0])
    chances = disease.delay.daily(len(delays) - 1)
    doses = (
        (delays[:, None] + SHEDDING_DAYS > 0) @ disease.hazard() * weight**disease.weight_exponent
    )
    top = disease.top_fifth_share
    escape = 0.2 * np.exp(-doses * top / 0.2) + 0.8 * np.exp(-doses * (1 - top) / 0.8)
    return float(1 - np.append(chances, 1 - chances.sum()) @ escape)


def true_summary(
    disease: Disease, habits: Habits = _IDEAL, home_weight: float = 0.0
) -> dict[str, float]:
    """Summary key -> value; times are days."""
    delay = disease.delay
    median, p95 = delay.quantile(np.array([0.5, 0.95]))
    infectiousness = -np.expm1(-disease.hazard())

    # Day x after onset is lost to someone whose delay k is at most -x: they were not yet exposed.
    # Subtracting those few terms from the full sums needs no cut in the delay's tail.
    delays = np.arange(1 - SHEDDING_DAYS[0])
    since_exposure = delays[:, None] + SHEDDING_DAYS
    lost = delay.daily(len(delays))[:, None] * (since_exposure <= 0)
    transmission = infectiousness * np.maximum(1 - lost.sum(axis=0), 0)
    timed = infectiousness * (delay.mean + SHEDDING_DAYS - (lost * since_exposure).sum(axis=0))
    total = max(transmission.sum(), np.finfo(float).tiny)
    lag, squared_lag = (transmission @ SHEDDING_DAYS**power / total for power in (1, 2))

    truth = {
        "incubation.mean": delay.mean,
        "incubation.median": median,
        "incubation.sd": delay.sd,
        "incubation.p95": p95,
        "asymptomatic_share": disease.asymptomatic_share,
        "shedding.total": infectiousness.sum(),
        "shedding.presymptomatic_share": transmission[SHEDDING_DAYS < 0].sum() / total,
        "shedding.asymptomatic_ratio": disease.asymptomatic_ratio,
        "shedding.top_fifth_share": disease.top_fifth_share,
        "weight_exponent": disease.weight_exponent,
        "generation_time.mean": timed.sum() / total,
        "serial_interval.mean": lag + delay.mean,
        "serial_interval.sd": np.sqrt(squared_lag - lag**2 + delay.sd**2),
        "background_rate": disease.background_rate,
        "false_onset_rate": disease.false_onset_rate * habits.logged_onsets,
        "logging.onsets": habits.logged_onsets,
        "logging.negatives": habits.logged_negatives,
    }
    if home_weight:
        truth["secondary_attack_rate"] = _secondary_attack_rate(disease, home_weight)
    too_early = np.arange(1 - SENSITIVITY_DAYS[0])[:, None] + SENSITIVITY_DAYS <= 0
    infected = 1 - delay.daily(len(too_early)) @ too_early
    for assay in disease.tests:
        truth[f"sensitivity.{assay.kind}.days_positive"] = assay.sensitivity() @ infected
        truth[f"sensitivity.{assay.kind}.peak"] = assay.sensitivity().max()
        truth[f"specificity.{assay.kind}"] = assay.specificity
    return {key: float(value) for key, value in truth.items()}
