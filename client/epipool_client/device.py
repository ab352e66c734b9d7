"""A phone's state, together with its storage, its clock and its current publication."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, tzinfo
from typing import Any

from epipool_client.beliefs.forgetting import Retention, drop_contacts
from epipool_client.beliefs.own_log import InferenceContext
from epipool_client.errors import NotReady, PhoneError, WrongClock
from epipool_client.formats.daily_keys import DAY_SECONDS, Random, day_of
from epipool_client.log.state import Identity, Memory, State, Whereabouts
from epipool_client.log.storage import Storage
from epipool_client.pool import ledger
from epipool_client.pool.publication import HeldPublication
from epipool_models.protocol.publication import Publication
from epipool_models.rules import Rules

# Returns seconds since 1970, like `time.time`.
Clock = Callable[[], float]

# A new phone takes tests and symptoms from this far back.
_DAYS_BEFORE_START = 14
_ILLNESS_DAYS = 14
# A longer grid means a wrong clock, and would not fit in memory.
_LONGEST_GRID = 3000


def active(state: State) -> State:
    if state.whereabouts.moved:
        raise PhoneError("this phone's log has moved to another phone")
    if state.account.withdrawing:
        raise PhoneError("this phone has withdrawn; to take part again, start a new file")
    return state


class Device:
    def __init__(
        self,
        storage: Storage,
        retention: Retention,
        clock: Clock,
        random: Random,
        zone: tzinfo = UTC,
    ) -> None:
        self.storage, self.retention, self.random, self.zone = storage, retention, random, zone
        self.own_clock = clock
        self.lock = threading.RLock()
        # Held for a whole exchange with the server, and always taken before `lock`.
        self.line = threading.RLock()
        self.changes = 0  # goes up when what was worked out from the records may be stale
        # Token requests with no reply yet. Only these can be repeated, and none can be stored.
        self.unanswered: dict[tuple[str, int], Any] = {}
        self._waiting = False
        self._held: HeldPublication | None = None
        stored = storage.load()
        self.state = stored or self._new_state()
        if storage.version < 4 and self.ready:
            ledger.name_blocks(self.state, self.held.publication.layout)
        if not stored or storage.version < 4:
            self.save()

    def _new_state(self) -> State:
        today = day_of(self.own_clock())
        first_day = today - min(self.retention.keep_days, _DAYS_BEFORE_START)
        return State(
            Identity(self.random(32), today),
            Memory(first_day, first_day),
            whereabouts=Whereabouts((today, today)),
        )

    def clock(self) -> float:
        """The device's clock, corrected by what the server last said."""
        return self.own_clock() + self.state.whereabouts.clock_offset

    def move_to(self, target: Storage) -> None:
        """The log stays here, silenced, until the copy is whole, so a failure loses nothing."""
        with self.changing() as state:
            if state.whereabouts.moved and not state.identity.secret:
                active(state)
            state.whereabouts.moved = True
        # The other phone has a clock of its own.
        there = replace(state.whereabouts, moved=False, clock_offset=0.0)
        target.save(replace(state, whereabouts=there))
        with self.changing():
            self.state = self._new_state()
            self.state.identity.secret, self.state.whereabouts.moved = b"", True

    def start_again(self, today: int) -> None:
        """Begin the log as a new phone would, keeping only the entries that one would take."""
        state = self.state
        kept_from = today - min(self.retention.keep_days, _DAYS_BEFORE_START)
        reach = self.retention.reach(self.held.publication.layout) if self.ready else 0
        drop_contacts(state, kept_from)
        state.entries = {n: entry for n, entry in state.entries.items() if entry.day >= kept_from}
        self.changes += 1
        state.account.from_illness = b""
        state.identity.started, state.memory = today, Memory(kept_from - reach, kept_from)

    def save(self) -> None:
        self.storage.save(self.state)

    @contextmanager
    def changing(self, *parts: str) -> Iterator[State]:
        """Save on success, and go back to the last save on any failure.

        Naming the only `parts` that change, besides the entries, is quicker.
        """
        with self.lock:
            if self._waiting:
                self.save()  # the sync's progress, which a failure here must not undo
            self.changes += 1
            try:
                yield self.state
                if parts:
                    self.storage.save(self.state, parts)
                else:
                    self.save()
            except BaseException:
                saved = self.storage.load()
                if saved and saved != self.state:
                    self.state = saved
                raise

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Inside `changing`, let other threads use the phone while the network is slow."""
        state, self._waiting = self.state, True
        self.lock.release()
        try:
            yield
        finally:
            self.lock.acquire()
            self._waiting = False
            if self.state is not state:
                raise PhoneError("another call failed to change the log meanwhile; try again")

    @property
    def ready(self) -> bool:
        return bool(self.state.subscription.publication)

    @property
    def held(self) -> HeldPublication:
        held = self.state.subscription
        if not self.ready:
            raise NotReady("the phone has no publication yet: call sync() while online")
        if self._held is None or self._held.body != held.publication:
            self._held = HeldPublication(
                held.publication, Publication.decode(held.publication), held.draws
            )
        return self._held

    def hold(self, fetched: HeldPublication) -> None:
        """Saves decoding again the publication that the state is about to take."""
        self._held = fetched

    def now(self) -> float:
        """The clock, but never before a day that is known to have come."""
        known = [self.state.memory.kept_from, self.held.publication.day if self.ready else 0]
        return max(self.clock(), max(known) * DAY_SECONDS)

    def context(self, now: float) -> InferenceContext:
        held, today = self.held, day_of(now)
        if (days := today - self.state.memory.first_day) > _LONGEST_GRID:
            raise WrongClock(
                f"the clock is {days:,} days past the start of the log: check the date"
            )
        return InferenceContext(
            today,
            now % DAY_SECONDS // 3600 / 24,
            held.background(self.state.whereabouts.region),
            _ILLNESS_DAYS,
            self.retention.longest_test(held.publication.layout),
            self.retention.second_chance,
            held.publication.aliases,
            held.publication.opening_day,
            str(held.publication.rules.get("disease", Rules.disease)),
        )
