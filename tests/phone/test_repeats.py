"""Which contact a phone tallies as being with people whom it keeps meeting."""

import numpy as np
import pytest

from tests.phone.helpers import DAY, HOUR, sent


def strangers(count, seconds=900):
    def day(rng, _):
        return [(rng.uniform(8, 18) * HOUR, seconds) for _ in range(count)]

    return day


def strangers_by_identifier(rng, _):
    """As a radio hears them: a new identifier on every tenth minute."""
    for start in rng.uniform(8, 18, 30) * HOUR:
        end = start + rng.exponential(1200)
        edges = [start, *np.arange(start // 600 + 1, end / 600) * 600, end]
        yield from zip(edges[:-1], np.diff(edges), strict=True)


def housemate(every=600, heard=1.0, away=()):
    def day(rng, number):
        start, end = (hour * HOUR + rng.integers(-3, 4) * 600 for hour in (17, 33))
        times = [] if number % 7 in away else range(start, end, every)
        return [(time, every) for time in times if rng.random() < heard]

    return day


def share(town, days, *habits):
    phone, rng = town.phone(), np.random.default_rng(days)
    first = (town.now // DAY - days - 1) * DAY
    for number in range(days):
        for habit in habits:
            for time, seconds in habit(rng, number):
                when = float(first + number * DAY + time)
                phone.record_sighting(rng.bytes(16), float(seconds), 50, when)
    town.sync(phone)
    return sent(phone).tally("unmatched_weight") / sent(phone).tally("contact_weight")


@pytest.mark.parametrize("days", [4, 13])
@pytest.mark.parametrize(
    "habit",
    [strangers(2), strangers(10), strangers(10, HOUR), strangers(60), strangers_by_identifier],
)
def test_new_strangers_in_working_hours_are_not_repeats(town, days, habit):
    assert share(town, days, habit) < 0.03


@pytest.mark.parametrize(
    ("days", "habits"),
    [
        (4, [housemate()]),
        (13, [housemate(), strangers(10)]),
        (13, [housemate(every=1800)]),
        (13, [housemate(heard=0.9, away=(5, 6))]),
        (13, [lambda *_: [(17 * HOUR, 16 * HOUR)]]),
    ],
)
def test_an_unpaired_housemate_is(town, days, habits):
    assert share(town, days, *habits) > 0.7
