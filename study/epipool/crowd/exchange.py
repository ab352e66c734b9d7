"""Belief propagation across a network of phones."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from epipool.crowd.network import Network
from epipool_client.inference.beliefs import Beliefs, ImpossibleEvidence, update, within_float_range
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox, Sources, backward_messages, forward_messages
from epipool_client.inference.tables import hazard_by_type, make_tables
from epipool_client.inference.threshold import QuietPayloads, news, quiet_payloads
from epipool_models.curves import Curves, Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

# The blocks of a wave read before any of them publishes, so threads cannot change the result.
_BLOCK_PEOPLE, _WAVE_BLOCKS = 48, 4

_MOST_DAMPING = 0.45
_THREADS = ThreadPoolExecutor(min(os.cpu_count() or 1, _WAVE_BLOCKS))


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    return _THREADS.map(work, items)


def only(person: int) -> slice:
    return slice(person, person + 1)


@dataclass(frozen=True)
class Convergence:
    largest_change: float  # in anyone's chance of exposure by any step, over the last sweep
    unsettled_share: float  # of people, whose change was above the tolerance


@dataclass(frozen=True)
class _Turn:
    people: slice
    logs: Logs
    inbox: Inbox
    beliefs: Beliefs


class Exchange:
    """The messages in flight between a network's phones. They persist as the curves change.

    With `threshold` at zero every key is published. `absent` phones neither read nor publish.
    """

    def __init__(self, network: Network, curves: Curves, threshold: float = 0.0) -> None:
        self.network, self.logs, self.threshold = network, network.logs, threshold
        logs, keys = self.logs, self.logs.people * self.logs.steps
        self.blocks = [
            slice(start, min(start + _BLOCK_PEOPLE, logs.people))
            for start in range(0, logs.people, _BLOCK_PEOPLE)
        ]
        self.absent = np.zeros(logs.people, dtype=bool)
        self.exposure = np.zeros((logs.people, logs.steps))
        self.published = np.zeros(keys, dtype=bool)
        self.quiet_forward = np.zeros((2, logs.people))  # assumed by readers, and believed
        self._damping = 0.0  # a network that has swung once will swing under other curves too
        self._inbox = Inbox.silent(logs)
        # One row for each daily key, then the quiet default for each step.
        board = np.zeros((keys + logs.steps, hazard_by_type(curves).size + 1), dtype=np.float32)
        self._sources = Sources(board, keys + logs.events.contact_step, self._inbox.backward.copy())
        self.use(curves)

    @property
    def pair_forward(self) -> Floats:
        return self._inbox.pair_forward

    def use(self, curves: Curves, quiet_multiple: float = 1.0, today: int | None = None) -> None:
        """`today` is the step from which the ages of keys count, if it is not the last."""
        self.curves, self.tables = curves, make_tables(curves, self.logs)
        self.quiet_multiple = quiet_multiple
        quiet, last = quiet_payloads(curves, self.logs.steps, quiet_multiple), self.logs.steps - 1
        if today is not None:
            rows = np.clip(np.arange(self.logs.steps) + last - today, 0, last)
            quiet = QuietPayloads(quiet.infectious[rows], quiet.day_ratio[rows])
        self._sources.infectious[len(self.published) :] = quiet.infectious
        unread = self._sources.row >= len(self.published)
        self._inbox.backward[unread] = quiet.day_ratio[self.logs.events.contact_step[unread]]

    def read(self, people: slice) -> tuple[Logs, Inbox, Sources]:
        """Some people's logs, with what they can read now."""
        logs, contacts = self.logs.part(people), self.logs.contacts_of(people)
        board, row, echo = self._sources
        sources = Sources(board, row[contacts], echo[contacts])
        backward, *pairs = (array.copy() for array in self._inbox.part(self.logs, people)[1:])
        forward = forward_messages(sources, logs.events.contact_weight, self.tables.transmission)
        backward = within_float_range(backward, logs.contact_key // logs.steps)
        return logs, Inbox(forward, backward, *pairs), sources

    def _think(self, people: slice) -> _Turn:
        logs, inbox, _ = self.read(people)
        try:
            return _Turn(people, logs, inbox, update(logs, self.curves, inbox, self.tables))
        except ImpossibleEvidence as error:
            raise ImpossibleEvidence(people.start + error.person) from None

    def _worth_publishing(self, turn: _Turn, payloads: Floats, backward: Floats) -> Floats:
        """Which of the turn's keys have news, keeping the tallies of the quiet ones."""
        key, weight = turn.logs.contact_key, turn.logs.events.contact_weight
        mirror = self.network.contact_mirror[self.logs.contacts_of(turn.people)]
        board, row, echo = self._sources
        fresh = forward_messages(
            Sources(payloads, key, turn.inbox.backward), weight, self.tables.transmission
        )
        held = forward_messages(
            Sources(board, row[mirror], echo[mirror]), weight, self.tables.transmission
        )
        nats = news(turn.inbox, (fresh, backward), (held, self._inbox.backward[mirror]))
        worthy = np.bincount(key, nats, len(payloads)) > self.threshold
        quiet = (row[mirror] >= len(self.published)) & ~worthy[key]
        for tally, forward in zip(self.quiet_forward, (held, fresh), strict=True):
            tally[turn.people] = np.bincount(
                key // self.logs.steps, forward * quiet, turn.logs.people
            )
        return np.asarray(worthy)

    def _publish(self, turn: _Turn, damping: float) -> None:
        beliefs, key, steps = turn.beliefs, turn.logs.contact_key, self.logs.steps
        payloads = beliefs.infectious.reshape(-1, beliefs.infectious.shape[-1])
        backward = backward_messages(
            beliefs.day_ratio.ravel()[key], beliefs.day_hazard.ravel()[key], turn.inbox.forward
        )
        present = ~self.absent[turn.people]
        chosen = np.repeat(present, steps)
        if self.threshold:
            chosen &= self._worth_publishing(turn, payloads, backward).astype(bool)
        first_key = turn.people.start * steps
        rows = first_key + np.flatnonzero(chosen)
        self._sources.infectious[rows] = payloads[chosen]
        self.published[rows] = True
        sent = chosen[key]
        mirror = self.network.contact_mirror[self.logs.contacts_of(turn.people)][sent]
        self._sources.row[mirror] = first_key + key[sent]
        self._sources.echo[mirror] = turn.inbox.backward[sent]
        # Under a threshold a damped message could stop half way, with too little news to finish.
        kept = 0.0 if self.threshold else damping
        inbox = self._inbox
        inbox.backward[mirror] = backward[sent] ** (1 - kept) * inbox.backward[mirror] ** kept

        sent = np.repeat(present, np.diff(turn.logs.events.pair_start))
        mirror = self.network.pair_mirror[self.logs.pairs_of(turn.people)][sent]
        for held, fresh in (
            (inbox.pair_forward, beliefs.pair_forward),
            (inbox.pair_backward, beliefs.pair_backward),
        ):
            # Mixing both alike keeps them a message that some belief could have sent.
            held[mirror] = damping * held[mirror] + (1 - damping) * fresh[sent]

    def sweep(self, damping: float = 0.0) -> Floats:
        """Every phone updates once. Returns how far each one's belief moved."""
        change = np.zeros(self.logs.people)
        for start in range(0, len(self.blocks), _WAVE_BLOCKS):
            for turn in list(in_parallel(self._think, self.blocks[start : start + _WAVE_BLOCKS])):
                self._publish(turn, damping)
                moved = np.cumsum(turn.beliefs.exposure - self.exposure[turn.people], axis=1)
                change[turn.people] = np.abs(moved).max(axis=1)
                self.exposure[turn.people] = turn.beliefs.exposure
        return change

    def settle(
        self,
        tolerance: float,
        max_sweeps: int,
        allowed_share: float = 0.0,
        absentees: Callable[[], np.ndarray] | None = None,
    ) -> Convergence:
        """Sweep until at most `allowed_share` of beliefs still move, damping more if they swing."""
        previous = np.inf
        for sweeps in range(1, max_sweeps + 1):
            if absentees:
                self.absent = absentees()
            change = self.sweep(self._damping) / (1 - self._damping)
            result = Convergence(float(change.max()), float(np.mean(change > tolerance)))
            if sweeps > 1 and result.unsettled_share <= allowed_share:
                break
            if sweeps > 3 and change.mean() > 0.85 * previous:
                self._damping = min(self._damping + 0.15, _MOST_DAMPING)
            previous = change.mean()
        return result
