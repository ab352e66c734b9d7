"""What a town of real phones posts, revisions and mail included, at fixed curves."""

from collections import Counter
from typing import Any

import numpy as np

from epipool.replay.diary import diary_of
from epipool.replay.town import PhoneTown
from epipool.simulation import Disease, Screening, Town, simulate_outbreak
from epipool_models.protocol.key_batch import decode_batch
from epipool_server.clock import today
from epipool_server.refit import Refitter
from tests.support.world import world
from validation.results import Results, table

_TOWN = Town(people=240, days=28, screening=Screening(daily_rate=0.03))
_DISEASE = Disease(shedding_amount=0.15, seeding=0.01, background_rate=0.001)
_CELLS, _WARM_DAYS = 4, 14


def postings() -> dict[str, Any]:
    """For each phone and day, after the first fortnight."""
    rng, total = np.random.default_rng(0), Counter[str]()
    outbreak = simulate_outbreak(_DISEASE, _TOWN, rng)
    with (
        world() as stage,
        PhoneTown(diary_of(outbreak.study, rng), stage.service, 0, _CELLS) as town,
    ):
        board = stage.service.store.board
        for day in range(_TOWN.days):
            town.live(day)
            last = board.span()[1]
            if problems := town.sync():
                raise RuntimeError(problems)
            if day >= _WARM_DAYS:
                for name, load in board.load(today(stage.service.clock)).items():
                    total["mail chunks" if name == "mail" else "entries in cells"] += load[
                        "entries"
                    ]
                for number in range(last + 1, board.span()[1] + 1):
                    sealed = board.batch(number)
                    assert sealed is not None
                    total["keys and revisions"] += len(decode_batch(sealed.body).entries)
    since_exposure = np.arange(_WARM_DAYS, _TOWN.days) - outbreak.exposure_day[:, None]
    phone_days = _TOWN.people * (_TOWN.days - _WARM_DAYS)
    prevalence = np.mean((since_exposure >= 0) & (since_exposure < 14))
    return {name: count / phone_days for name, count in total.items()} | {"prevalence": prevalence}


def report(results: Results, _: Refitter) -> str:
    rows = [[name, f"{value:.3f}"] for name, value in results.get("postings", postings).items()]
    return table(["for each phone and day", "measured"], rows)
