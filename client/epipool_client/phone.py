"""The phone, as an app sees it (docs/apps.md)."""

import math
import os
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Self, TypeVar

from epipool_client.advice import Advice
from epipool_client.beliefs import repeats
from epipool_client.beliefs.forgetting import Retention
from epipool_client.beliefs.risk import Risk
from epipool_client.contacts import groups, partners
from epipool_client.counsel import Counsel
from epipool_client.device import Clock, Device, active
from epipool_client.errors import PhoneError
from epipool_client.formats.daily_keys import (
    DRIFT_SECONDS,
    IDENTIFIER_BYTES,
    METADATA_BYTES,
    Random,
    broadcast_at,
    cell_of,
    day_of,
)
from epipool_client.groups import Groups
from epipool_client.log import checks
from epipool_client.log.checks import When
from epipool_client.log.state import (
    CheckIn,
    Entry,
    Mail,
    Onset,
    PastInfection,
    Sighting,
    Signal,
    Snapshots,
    Status,
    Test,
    TestAdvice,
)
from epipool_client.log.storage import Storage
from epipool_client.network.api import Api, Setback
from epipool_client.network.transport import HttpTransport, Reply, Transport
from epipool_client.pairing import Pairing
from epipool_client.pool import illness
from epipool_client.sync import daily
from epipool_client.sync.session import SharingTerms, SyncReport
from epipool_models.protocol.slices import CELLS, COMMON
from epipool_models.protocol.tokens import CREDENTIAL_BYTES

_SERVER_KEY_BYTES = 32
# A judgement: for how long people remember when symptoms began.
_RECALLED_DAYS = 7

_Entry = TypeVar("_Entry", bound=Entry)


@dataclass(frozen=True)
class Repeat:
    """Meetings that look like one person: when each began, and the ids of their sightings."""

    times: tuple[datetime, ...]
    sightings: tuple[int, ...]
    confirmed: bool
    keys: tuple[bytes, ...] = field(repr=False)


class Phone:
    """One person's log, beliefs and dealings with the server. Safe to share between threads.

    path: its SQLite file, made if missing; None keeps nothing.
    server: the server's address, or a transport to it.
    server_key: the server's raw Ed25519 public key. Nothing signed by another is accepted.
    keep_days: contacts and keys are erased when they are older.
    immunity_days: for which an infection protects; None for wholly and for life.
    contribute: whether to send the pool what the log says of the disease.
    helper_key: a private pool's helper's raw X25519 key. With it, nothing is sent in the clear.
    privacy: epsilon and delta. The phone sends no snapshot that would take it over them.
    timezone: whose days the owner counts by, as a name or a tzinfo; UTC by default.

    Bad arguments raise ValueError, and anything else that cannot be done raises PhoneError.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        server: str | Transport,
        server_key: bytes,
        *,
        keep_days: int = 14,
        immunity_days: int | None = 60,
        contribute: bool = True,
        clock: Clock = time.time,
        random: Random = secrets.token_bytes,
        helper_key: bytes | None = None,
        privacy: tuple[float, float] | None = None,
        timezone: tzinfo | str | None = None,
    ) -> None:
        if helper_key is not None and not (
            isinstance(helper_key, bytes) and len(helper_key) == _SERVER_KEY_BYTES
        ):
            raise ValueError(f"helper_key is {_SERVER_KEY_BYTES} raw bytes; decode it from base64")
        if privacy is not None and not (
            helper_key and 0 < privacy[0] < math.inf and 0 < privacy[1] < 1
        ):
            raise ValueError("privacy is (epsilon above 0, delta from 0 to 1), with a helper_key")
        if not isinstance(server_key, bytes) or len(server_key) != _SERVER_KEY_BYTES:
            raise ValueError(f"server_key is {_SERVER_KEY_BYTES} raw bytes; decode it from base64")
        self._transport = HttpTransport(server) if isinstance(server, str) else server
        self._server_key, self._terms = server_key, SharingTerms(contribute, helper_key, privacy)
        self._on_air: tuple[int, int, int | None, bytes] | None = None
        retention, zone = Retention(keep_days, immunity_days), checks.zone_of(timezone)
        storage = Storage(None if path is None else Path(path))
        try:
            self._device = Device(storage, retention, clock, random, zone)
        except BaseException:
            storage.close()
            raise
        self.groups = Groups(self._device)

    def close(self) -> None:
        """Release the file, so that another `Phone` can open it."""
        with self._device.line, self._device.lock:
            self._on_air = None
            self._device.storage.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def broadcast(self, transmit_power: int = 0) -> bytes:
        """The 20 bytes to advertise now. They change every ten minutes. The power is in dBm."""
        if transmit_power not in range(-127, 128):
            raise ValueError(f"transmit_power is from -127 to 127 dBm, got {transmit_power!r}")
        now, on_air, power = self._device.clock(), self._on_air, int(transmit_power)
        day, cell = day_of(now), self._device.state.whereabouts.cell
        # Only the first call of a day, or in a cell, waits for the lock.
        if on_air is None or on_air[:3] != (day, power, cell):
            with self._device.changing("identity") as state:
                identity = active(state).identity
                # An earlier release may have broadcast this key, and kept no record of it.
                unrecorded = day in identity.keys and not identity.cells
                cells = identity.cells.setdefault(day, [COMMON] * unrecorded)
                cells += {COMMON if cell is None else cell} - {*cells}
                on_air = (day, power, cell, identity.key(day, self._device.random))
                identity.transmit_power = power
            self._on_air = on_air
        active(self._device.state)
        return broadcast_at(on_air[3], now, power, cell)

    def set_cell(self, number: int | None) -> None:
        """The district that the phone is in now, or None for none. Advertise `broadcast()` anew.

        A phone with a cell downloads only the cells and days that it heard.
        """
        if number is not None and (isinstance(number, bool) or number not in range(CELLS)):
            raise ValueError(f"a cell is a whole number from 0 to {CELLS - 1}, got {number!r}")
        with self._device.changing("whereabouts") as state:
            active(state).whereabouts.cell = None if number is None else int(number)

    def _seconds(self, when: When | None) -> int:
        device, now = self._device, self._device.clock()
        offset = device.state.whereabouts.clock_offset
        return int(now if when is None else checks.seconds_of(when, device.zone, now, offset))

    def _day(self, when: When | None) -> tuple[int, int]:
        """The UTC day, and the owner's date less that."""
        seconds = self._seconds(when)
        return day_of(seconds), checks.shift_of(seconds, self._device.zone)

    def _record(self, make: Callable[[int], _Entry]) -> _Entry:
        with self._device.lock:
            state = active(self._device.state)
            entry = make(state.identity.entries_made + 1)
            self._put(entry, state.memory.kept_from)
            return entry

    def _correcting(self, old: Entry | None) -> AbstractContextManager[None]:
        device = self._device
        if not (isinstance(old, Onset | Test) and device.state.account.from_illness):
            return nullcontext()
        return illness.correcting(device.state, device.held.shared, device.context(device.now()))

    def _put(self, entry: Entry, first_day: int) -> None:
        checks.check(entry, first_day, self._device.now())
        old, mail = self._device.state.entries.get(entry.id), self._device.state.mail
        if (who := getattr(entry, "who", None)) is not None and who not in mail.housemates:
            raise PhoneError(f"no housemate is called {who!r}")
        unmatched, unread = False, []
        if isinstance(entry, Sighting):
            heard = entry.identifier, entry.time, entry.cell
            unmatched = (
                not isinstance(old, Sighting) or (old.identifier, old.time, old.cell) != heard
            )
            # Recorded late, its key may be in a batch that was read without it.
            key_day = day_of(entry.time - DRIFT_SECONDS)
            unread = [batch for day, batch in mail.read_before.items() if day >= key_day]
        parts = ["identity", *(["mail", "account"] if old or unread else [])]
        with self._device.changing(*parts) as state, self._correcting(old):
            state.entries[entry.id] = entry
            state.identity.entries_made = max(state.identity.entries_made, entry.id)
            if unmatched:
                mail.owners.pop(entry.id, None)
                mail.last_batch = min([mail.last_batch, *unread])

    def record_sighting(
        self,
        broadcast: bytes,
        duration: float,
        attenuation: float | None = None,
        when: When | None = None,
        *,
        rssi: float | None = None,
    ) -> Sighting:
        """Another phone's broadcast, heard for `duration` seconds at `rssi` dBm.

        Until its key is known, the sender's power is taken to be this phone's own. An app that
        knows the `attenuation` in dB gives that instead.
        """
        if len(broadcast) not in (IDENTIFIER_BYTES, IDENTIFIER_BYTES + METADATA_BYTES):
            raise ValueError(f"a broadcast has 20 bytes, or 16 without metadata: {len(broadcast)}")
        identifier, metadata = bytes(broadcast[:IDENTIFIER_BYTES]), broadcast[IDENTIFIER_BYTES:]
        seconds, signal = self._seconds(when), None
        if rssi is None and attenuation is not None:
            weight = checks.contact_weight(duration, attenuation)
        elif rssi is not None and attenuation is None:
            power = self._device.state.identity.transmit_power
            weight = checks.weight_of_signal(duration, rssi, power)
            signal = Signal(float(rssi), bytes(metadata)) if metadata else None
        else:
            raise ValueError("a sighting needs either an rssi or an attenuation")
        heard = (seconds, identifier, weight, float(duration), signal)
        cell = cell_of(metadata) if metadata else None
        return self._record(lambda number: Sighting(number, *heard, cell))

    def record_test(
        self,
        kind: str,
        positive: bool,
        when: When | None = None,
        *,
        who: str | None = None,
        laboratory: bool = False,
    ) -> Test:
        """`when` is the time of the swab. A kind that the model lacks counts as a generic test.

        `who` names a housemate with no phone, if the test was theirs. `laboratory` says that the
        result came from one, and would have been entered whatever it was.
        """
        day, shift = self._day(when)
        return self._record(lambda n: Test(n, day, kind, positive, who, laboratory, shift))

    def record_test_advice(self, when: When | None = None) -> TestAdvice:
        """The app told its owner to test that day. Call it whether or not they then do."""
        day = day_of(self._seconds(when))
        return self._record(lambda number: TestAdvice(number, day))

    def record_check_in(
        self, answered: bool = True, when: When | None = None, *, since: When | None = None
    ) -> CheckIn:
        """The owner was asked about new symptoms, by default since they last answered.

        If they had any, call `record_symptoms` too. After no answer, silence is not evidence.
        """
        day = day_of(self._seconds(when))
        earlier = (e.day for e in self.entries() if isinstance(e, CheckIn) and e.answered)
        first = max([day - _RECALLED_DAYS, *(each for each in earlier if each <= day)])
        first = first if since is None else day_of(self._seconds(since))
        return self._record(lambda number: CheckIn(number, day, first, answered))

    def record_symptoms(self, began: When | None = None, *, who: str | None = None) -> Onset:
        """A report soon after another is weighed as a repeat, and as a new illness."""
        day, shift = self._day(began)
        return self._record(lambda number: Onset(number, day, who, shift))

    def record_status(
        self, state: str, when: When | None = None, *, who: str | None = None
    ) -> Status:
        """That they are "still_ill", have "recovered", are "keeping_apart", or "together" again."""
        day, shift = self._day(when)
        return self._record(lambda number: Status(number, day, state, who, shift))

    def record_past_infection(self, began: When) -> PastInfection:
        """A confirmed infection from before the log begins, by its onset or its first positive."""
        day = day_of(self._seconds(began))
        return self._record(lambda number: PastInfection(number, day))

    def entries(self) -> list[Entry]:
        """All that is still held, in the order of recording."""
        with self._device.lock:
            return list(self._device.state.entries.values())

    def _held(self, entry: Entry) -> Entry:
        held = active(self._device.state).entries.get(getattr(entry, "id", 0))
        if held is None or type(held) is not type(entry):
            raise PhoneError(f"the log has no such entry; it may have expired: {entry!r}")
        return held

    def correct(self, entry: Entry) -> None:
        """Replace the entry with this id: `correct(dataclasses.replace(test, positive=True))`."""
        with self._device.lock:
            held = self._held(entry)
            if isinstance(held, Sighting) and isinstance(entry, Sighting):
                # The app's own weight stands, and a stale copy does not bring a signal back.
                entry = replace(entry, signal=held.signal if entry.weight == held.weight else None)
            self._put(entry, min(held.day, self._device.state.memory.kept_from))

    def delete(self, entry: Entry) -> None:
        """The next sync corrects whatever contacts and the pool were told because of it."""
        with self._device.changing() as state, self._correcting(self._held(entry)):
            del state.entries[entry.id]
            state.mail.owners.pop(entry.id, None)

    def regions(self) -> list[str]:
        """The names that `set_region` takes."""
        with self._device.lock:
            return list(self._device.held.publication.regions)

    def set_region(self, name: str) -> None:
        """The name stays on the phone. One that the publication lacks counts as the default."""
        checks.check_name("a region", name)
        with self._device.changing("whereabouts") as state:
            state.whereabouts.region = name

    def enrol(self, code: str | None = None, *, proof: str | None = None) -> None:
        """Once, with a server that asks for tokens. After a failure it is safe to call again."""
        from epipool_client.network import wallet  # loads the VOPRF library

        if (code is None) == (proof is None):
            raise ValueError("enrolling needs either a code or a proof")
        with self._device.line, self._device.changing() as state:
            state.wallet.credential = state.wallet.credential or self._device.random(
                CREDENTIAL_BYTES
            )
            self._device.save()
            try:
                wallet.enrol(state.wallet, self._api(), code, proof)
            except Setback as setback:
                raise PhoneError(f"enrolling failed: {setback}") from None

    def sync(self) -> SyncReport:
        """Call daily, online or not, and after a test or symptoms. It raises no network error."""
        with self._device.line, self._device.changing() as state:
            if state.whereabouts.moved:
                active(state)
            return daily.sync(self._device, self._api(), self._terms)

    def _api(self) -> Api:
        def call(method: str, path: str, body: bytes, headers: Mapping[str, str]) -> Reply:
            with self._device.waiting():
                return self._transport(method, path, body, headers)

        return Api(call, self._server_key)

    def _counsel(self) -> Counsel:
        with self._device.lock:
            return Counsel(self._device)

    def risk(self) -> Risk:
        """From what the phone holds now, with no network."""
        return self._counsel().risk()

    def advice(self, contact_rate: float | None = None, *, who: str | None = None) -> Advice:
        """`contact_rate` is the weight of a normal day's contacts; by default, the operator's.

        `who` names a housemate with no phone, if the advice is for them.
        """
        return self._counsel().advice(contact_rate, who)

    def repeats(self) -> list[Repeat]:
        """Meetings with strangers that may be one person, for the user to judge."""
        counsel = self._counsel()
        graph, confirmed = counsel.graph, counsel.confirmed
        suggested = [
            group
            for group in repeats.lookalikes(graph)
            if not any(set(group) <= set(other) for other in confirmed)
        ]
        found = []
        for group in confirmed + suggested:
            contacts = [graph.contacts[row] for row in group]
            starts = (min(sighting.time for sighting in c.sightings) for c in contacts)
            found.append(
                Repeat(
                    tuple(datetime.fromtimestamp(start, UTC) for start in starts),
                    tuple(sighting.id for c in contacts for sighting in c.sightings),
                    group in confirmed,
                    tuple(c.key for c in contacts if c.key),
                )
            )
        return found

    def confirm(self, repeat: Repeat, same_person: bool = True) -> None:
        """This changes the user's own risk and advice, and nothing that a contact is told."""
        with self._device.changing() as state:
            others = [g for g in state.mail.same_person if not set(g) & set(repeat.keys)]
            state.mail.same_person = others + [list(repeat.keys)] * same_person

    def pair(self, name: str) -> Pairing:
        """Begin pairing with someone met often. `name` stays on this phone."""
        checks.check_name("a partner's name", name)
        return Pairing(self._device, name)

    def partners(self) -> list[str]:
        """The names of those who have paired with this phone."""
        with self._device.lock:
            return list(self._device.state.mail.partners)

    def unpair(self, name: str) -> None:
        """From tomorrow they cannot recognise this phone. The next sync tells theirs."""
        with self._device.changing() as state:
            if name not in state.mail.partners:
                raise PhoneError(f"no partner is called {name!r}")
            today = day_of(self._device.now())
            partners.part(state, name, today - 1, self._device.random)
            state.replace_keys_after(today)

    def move_to(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a new file for the owner's next phone, and erase it here.

        The pool keeps this phone's evidence, and the other goes on from it.
        """
        with self._device.line, closing(Storage(Path(path))) as target:
            if target.load():
                raise PhoneError(f"{path} already holds a phone's log")
            self._on_air = None
            self._device.move_to(target)

    def withdraw(self) -> SyncReport:
        """Erase the log, and take this phone's share out of the pool.

        Keep calling `sync` until a report says `withdrawn`. Published keys stay until they expire.
        """
        device = self._device
        with device.line, device.changing() as state:
            if not state.account.withdrawing:
                active(state)
                for key in state.identity.keys.values():
                    state.mail.outbox.pop(key, None)
                for name in list(state.mail.partners):
                    partners.part(state, name, day_of(device.now()) - 1, device.random)
                for name in list(state.mail.groups):
                    groups.leave(state.mail, name, day_of(device.now()), device.random)
                state.entries, state.identity.keys, state.identity.cells = {}, {}, {}
                state.whereabouts.cell = None
                state.snapshots = Snapshots()
                state.mail = Mail(outbox=state.mail.outbox)
                device.start_again(day_of(device.now()))
                state.account.archived, state.account.withdrawing = b"", True
        return self.sync()
