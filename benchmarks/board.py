"""A day's download and matching, for one real phone on a board of national density.

Each cell gets 16,800 entries a day, the most that is advised, sealed hourly. The payloads are those
that a simulated town publishes, and none comes twice in a slice. The phone has met 100 people a day
for a fortnight in three cells, and lives with three others whose mailbox 400 phones share.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from benchmarks.figure import Figure, show
from epipool.crowd.exchange import Exchange
from epipool.fitting.network_logs import StudyGrid
from epipool_client import HttpTransport
from epipool_client.contacts.post import mailbox_tag
from epipool_client.formats.daily_keys import DAY_SECONDS, broadcast_at, day_of
from epipool_client.formats.payload import Payload
from epipool_client.inference.beliefs import update
from epipool_client.inference.jit import accelerate
from epipool_client.network.transport import Reply
from epipool_client.sync import board
from epipool_models.families.model import DEFAULT_LAYOUT, DEFAULT_THRESHOLD
from epipool_models.protocol.key_batch import ENTRY_BYTES, PAYLOAD_BYTES, Entry
from epipool_models.protocol.slices import Slice, mailbox_of
from epipool_server.store.board import KeyPosting
from tests.support.world import HOUR, disease, world
from validation.threshold import QUIET

_CELLS, _ELSEWHERE = (11, 12, 13), (14,)
_KEYS_AN_HOUR = 16_800 // 24
_MAILBOX_BITS = 17
# Six chunks a bulletin, and one every other day from each: more than a town was seen to write.
_CHUNKS_AN_HOUR = round(400 * 6 / 2 / 24)
_MET_A_DAY, _DAYS = 100, 14


def _payloads() -> Iterator[tuple[int, bytes]]:
    """The age and payload of each key that has news, on three days of an outbreak."""
    accelerate()
    study, curves = QUIET.outbreak(0).study, DEFAULT_LAYOUT.curves(disease(DEFAULT_LAYOUT))
    for today in (20, 25, 30):
        exchange = Exchange(StudyGrid(study.until(today), 1.0).network(), curves, DEFAULT_THRESHOLD)
        exchange.settle(0.01, 4)
        published, steps = exchange.published.reshape(exchange.logs.people, -1), exchange.logs.steps
        for block in exchange.blocks:
            logs, inbox, *_ = exchange.listen(block)
            own = update(logs, curves, inbox, exchange.tables)
            for row, step in np.argwhere(published[block.people]).tolist():
                if (age := steps - step) < _DAYS:
                    ratio, hazard = own.day_ratio[row, step], own.day_hazard[row, step]
                    last_batch = 1000 - row % 2
                    yield (
                        age,
                        Payload(
                            own.infectious[row, step], 4, ratio, hazard, age, 9, last_batch
                        ).encode(),
                    )


@dataclass
class _Meter:
    http: HttpTransport
    bodies: dict[str, bytes] = field(default_factory=dict)
    cpu_seconds: float = 0.0

    def __call__(self, method: str, path: str, body: bytes, headers: Mapping[str, str]) -> Reply:
        start = time.process_time()
        reply = self.http(method, path, body, headers)
        self.bodies[path] = reply.body
        self.cpu_seconds += time.process_time() - start
        return reply


def run() -> list[Figure]:
    corpus = list(_payloads())
    with world(mailbox_bits=_MAILBOX_BITS) as town:
        service, rng = town.service, town.rng
        meter = _Meter(HttpTransport(service.url))
        phone, housemates = town.phone(server=meter), [town.phone() for _ in range(3)]
        phone.groups.start("home")
        for each in housemates:
            each.groups.join("home", phone.groups.invite("home"))
        for each in (phone, *housemates):
            each.set_cell(_CELLS[0])
        met = []
        for _ in range(_DAYS):
            for number in range(_MET_A_DAY):
                key, cell, when = (
                    rng.bytes(16),
                    _CELLS[number % 3],
                    town.now - rng.uniform(0, 9 * HOUR),
                )
                phone.record_sighting(broadcast_at(key, when, 0, cell), 300, 60, when)
                met.append((key, day_of(when), cell))
            town.next_day()
        town.sync(*housemates, phone, times=2)
        town.next_day()
        for each in housemates:
            each.record_symptoms()
            each.sync()

        today = day_of(town.now)
        mailbox = mailbox_of(
            mailbox_tag(phone._device.state.mail.groups["home"].secret), _MAILBOX_BITS
        )
        warned = met[-24 * 7 :: 7]
        for key, day, cell in warned:
            postings = [KeyPosting(Entry(key, day, corpus[0][1]), 0, b"", (cell,))]
            for cell in _CELLS + _ELSEWHERE:
                for at in rng.choice(len(corpus), _KEYS_AN_HOUR, replace=False):
                    entry = Entry(rng.bytes(16), today - corpus[at][0], corpus[at][1])
                    postings.append(KeyPosting(entry, 0, b"", (cell,)))
            for _ in range(_CHUNKS_AN_HOUR):
                entry = Entry(rng.bytes(16), today - 2, rng.bytes(PAYLOAD_BYTES))
                postings.append(KeyPosting(entry, 0, b"", (), mailbox))
            service.store.board.post(postings, range(today - _DAYS, today))
            service.seal_keys()
        service.run_round(1)
        service.clock.advance(seconds=DAY_SECONDS / 24)

        read, spent = board.read, []

        def timed(session: board.SyncSession) -> None:  # type: ignore[name-defined]
            start = time.process_time() - meter.cpu_seconds
            read(session)
            spent.append(time.process_time() - meter.cpu_seconds - start)

        meter.bodies, board.read = {}, timed
        report, board.read = phone.sync(), read

    slices = [body for path, body in meter.bodies.items() if "/slices/c" in path]
    entries = sum(len(Slice.decode(body).entries) for body in slices)
    heard = (
        f"{report.contacts_heard} of {len(warned)} warnings, {report.letters_read} of 3 bulletins"
    )
    whole = len(_CELLS) * _KEYS_AN_HOUR * 24 * ENTRY_BYTES / 1e6
    return [
        Figure(
            "a day's download",
            report.bytes_down / 1e6,
            "MB",
            "those keys unpacked",
            whole,
            f"{heard}; {len(meter.bodies)} requests",
        ),
        Figure(
            "an entry",
            sum(map(len, slices)) / entries,
            "bytes",
            "unpacked",
            ENTRY_BYTES,
            f"{entries:,} entries, of {len(corpus):,} payloads",
        ),
        Figure("unpacking and matching", spent[0], "CPU s", "target", 2, heard),
    ]


if __name__ == "__main__":
    show(run())
