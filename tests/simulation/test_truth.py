"""The stated truth, against SciPy's distributions and plain sums."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from epipool.simulation import Assay, Disease, Plateau, true_summary


def reference(family, mean, cv):
    if family == "lognormal":
        variance = np.log(1 + cv**2)
        return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))
    if family == "gamma":
        return stats.gamma(cv**-2, scale=mean * cv**2)
    return stats.weibull_min(cv**-1.086, scale=mean / stats.weibull_min(cv**-1.086).mean())


def plateau(x, start, duration, rise, fall):
    return special.expit((x - start) / rise) * special.expit((start + duration - x) / fall)


@pytest.mark.parametrize("family", ["lognormal", "gamma", "weibull"])
@pytest.mark.parametrize(("mean", "cv"), [(5.5, 0.45), (1.4, 1.2), (12, 0.1)])
def test_every_key(family, mean, cv):
    disease = Disease(
        family,
        mean,
        cv,
        shedding_amount=1.5,
        shedding=Plateau(-4, 7, 1, 2),
        tests=(Assay("lamp", 0.8, Plateau(-1, 4, 1, 2), 0.97),),
    )
    delay = reference(family, mean, cv)
    k, x = np.arange(800)[:, None], np.arange(-7, 17)
    chance, _ = integrate.quad_vec(lambda hour: delay.cdf(k + 1 - hour) - delay.cdf(k - hour), 0, 1)
    shape = plateau(x, -4, 7, 1, 2)
    infectiousness = 1 - np.exp(-1.5 * shape / shape.sum())
    weight = chance * infectiousness * (x > -k)
    # A serial interval is a lag from the infector's onset, and then the infectee's own delay. Like
    # the incubation period's, its spread leaves out what rounding onsets to dates would add.
    lag, own, spread = (weight * x).sum() / weight.sum(), delay.mean(), delay.var()
    positive = 0.8 * plateau(days := np.arange(-7, 36), -1, 4, 1, 2)
    # The most infectious fifth have 2.5 times the mean hazard, and the rest 0.625 times.
    escape = sum(
        share * np.prod((1 - infectiousness * (x > -k)) ** (2 * multiple), axis=1)
        for share, multiple in ((0.2, 2.5), (0.8, 0.625))
    )

    np.testing.assert_allclose(disease.delay.daily(800), chance[:, 0], atol=1e-7)
    assert true_summary(disease, home_weight=2) == pytest.approx(
        {
            "logging.onsets": 1,
            "logging.negatives": 1,
            "false_onset_rate": disease.false_onset_rate,
            "incubation.mean": delay.mean(),
            "incubation.median": delay.median(),
            "incubation.sd": delay.std(),
            "incubation.p95": delay.ppf(0.95),
            "asymptomatic_share": disease.asymptomatic_share,
            "shedding.total": infectiousness.sum(),
            "shedding.presymptomatic_share": weight[:, x < 0].sum() / weight.sum(),
            "shedding.asymptomatic_ratio": disease.asymptomatic_ratio,
            "shedding.top_fifth_share": disease.top_fifth_share,
            "weight_exponent": disease.weight_exponent,
            "generation_time.mean": (weight * (k + x)).sum() / weight.sum(),
            "serial_interval.mean": lag + own,
            "serial_interval.sd": np.sqrt((weight * (x - lag) ** 2).sum() / weight.sum() + spread),
            "background_rate": disease.background_rate,
            "sensitivity.lamp.peak": 0.8 * plateau(np.arange(-7, 36), -1, 4, 1, 2).max(),
            "sensitivity.lamp.days_positive": (chance * positive * (days > -k)).sum(),
            "secondary_attack_rate": 1 - chance[:, 0] @ escape,
            "specificity.lamp": 0.97,
        },
        rel=1e-5,
    )


@pytest.mark.parametrize("family", ["lognormal", "gamma", "weibull"])
def test_drawn_delays_follow_the_family(family):
    rng = np.random.default_rng(1)
    drawn = Disease(family, 3.0, 0.6).delay.draw_days(50_000, rng)
    expected = np.floor(rng.random(50_000) + reference(family, 3.0, 0.6).rvs(50_000, rng))
    counts = [np.bincount(np.minimum(days, 10).astype(int)) for days in (drawn, expected)]
    assert stats.chi2_contingency(counts).pvalue > 1e-4
