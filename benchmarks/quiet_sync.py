"""A quiet phone's daily sync, side by side with the released code's, in CPU time without numba."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.figure import Figure, show
from epipool_client.log.state import Posting
from tests.support.released import RELEASES, ROOT, PhoneProcess, unpack
from tests.support.world import HOUR, World, world

RELEASE = RELEASES[-1]

# By then the grid of days is full, and every day costs the same.
_WARM_DAYS, _TIMED_DAYS = 76, 15
# Strangers a day, whether there is a partner, and other people's keys on the board each day.
_LIVES = ((10, False, 20), (10, True, 20), (50, True, 20), (10, False, 2000))


def _pair(phone: Any, partner: Any) -> None:
    offer, pairing = phone.pair("partner"), partner.pair("owner")
    pairing.accept(offer)
    phone.accept(pairing.offer)
    phone.finish(pairing.challenge())
    pairing.finish(phone.challenge())


def _days(town: World, phones: list[Any], strangers: int, paired: bool, keys: int) -> Any:
    """`(days, phones)`: the seconds that each sync took."""
    rng, seconds = town.rng, []
    partners = [town.phone(contribute=False) for _ in phones if paired]
    for phone, partner in zip(phones, partners, strict=False):
        _pair(phone, partner)
    for day in range(_WARM_DAYS + _TIMED_DAYS):
        met = [
            (rng.bytes(20), rng.uniform(60, 1800), 60, town.now - rng.uniform(0, 9 * HOUR))
            for _ in range(strangers)
        ]
        for phone in phones:
            phone.broadcast()
            for sighting in met:
                phone.record_sighting(*sighting)
        for phone, partner in zip(phones, partners, strict=False):
            town.meet(phone, partner, 2)
        town.sync(*partners)
        yesterday = int(town.now // (24 * HOUR)) - 1
        posted = range(keys if day >= _WARM_DAYS else 0)
        town.post({rng.bytes(16): Posting(yesterday, bytes(256), 0) for _ in posted})
        town.service.seal_keys()
        seconds.append([phone.timed_sync() for phone in phones])
        town.next_day()
        town.service.run_round()
    return np.array(seconds[_WARM_DAYS:])


def _figure(folder: Path, strangers: int, paired: bool, keys: int) -> Figure:
    with world(message_bound=1, keys_per_request=1000) as town, ExitStack() as stack:
        service, phones = town.service, []
        for sources in (ROOT, folder):
            path = Path(tempfile.mkdtemp(dir=folder)) / "phone.db"
            phone = PhoneProcess(sources, path, service.url, service.signing_key, service.clock)
            phones.append(stack.enter_context(phone))
        now, then = np.median(_days(town, phones, strangers, paired, keys), axis=0)
        risks = [phone.risk()["infected"] for phone in phones]
    name = f"sync, {strangers} strangers{' and a partner' * paired}, {keys:,} keys a day"
    error = f"risks differ by {abs(risks[0] - risks[1]):.1g}"
    return Figure(name, 1000 * now, "ms", RELEASE, 1000 * then, error)


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory(prefix="epipool-") as folder:
        if not unpack(Path(folder), RELEASE):
            raise SystemExit(f"this benchmark needs commit {RELEASE} in the git history")
        return [_figure(Path(folder), *life) for life in _LIVES]


if __name__ == "__main__":
    show(run())
