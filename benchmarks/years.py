"""A refit and the dashboard after three years of daily rounds, beside those after three months."""

import json
import time
from dataclasses import replace

import urllib3

from benchmarks.figure import Figure, show
from epipool_server.refit import Refitter
from epipool_server.refit.effort import FULL, LAPLACE
from epipool_server.store import names
from epipool_server.store.redis.calls import command
from tests.support.weeks import Weeks, weekly_pool

_WEEKS = (13, 156)
_CHANGE_WEEK = 80
_REPEATS = 3


def _measured(pool: Weeks, refitter: Refitter) -> tuple[float, float]:
    """CPU seconds of a round, and seconds to load a page that is not cached."""
    refitter.effort, refits, pages, store = FULL, [], [], pool.service.store
    # Rounds here are weekly, so six more entries stand for each one's other days.
    for entry in [each for each in store.rounds.history() if each["round"] > 0]:
        for day in range(6):
            own = entry | {"round": -(7 * entry["round"] + day)}
            store.redis.write(command("HSET", names.HISTORY, own["round"], json.dumps(own)))
    for _ in range(_REPEATS):
        start = time.process_time()
        assert pool.refresh().published
        refits.append(time.process_time() - start)
        start = time.perf_counter()
        assert urllib3.request("GET", pool.service.url, timeout=60).status == 200
        pages.append(time.perf_counter() - start)
    return min(refits), min(pages)


def run() -> list[Figure]:
    refitter, found, errors = Refitter(), [], []
    with weekly_pool(refitter) as pool:
        for weeks in _WEEKS:
            refitter.effort = replace(LAPLACE, draws=300)
            while len(pool.weeks) < weeks:
                truth = 5.5 if len(pool.weeks) < _CHANGE_WEEK else 3.3
                if pool.week(truth).status == "held":
                    pool.service.accept()
            found.append(_measured(pool, refitter))
            errors.append(abs(pool.mean()["mean"] - truth) / pool.mean()["sd"])
        dates = sorted({each["date"] for each in pool.report["changes"]})
    error = f"the mean is {errors[1]:.1f} SD from the truth; changes on {', '.join(dates)}"
    return [
        Figure(
            "a round after three years", found[1][0], "CPU s", "three months", found[0][0], error
        ),
        Figure("its dashboard, uncached", found[1][1], "s", "three months", found[0][1], ""),
    ]


if __name__ == "__main__":
    show(run())
