"""Belief propagation across a network of phones."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from epipool.crowd.network import Network
from epipool_client.inference.beliefs import (
    Beliefs,
    ImpossibleEvidence,
    local_factors,
    true_onsets,
    update,
    within_float_range,
)
from epipool_client.inference.branches import Factors
from epipool_client.inference.evidence import onsets
from epipool_client.inference.groups import Group, Solution, own_factors, with_groups
from epipool_client.inference.logs import Integers, Logs
from epipool_client.inference.messages import Inbox, Sources, backward_messages, forward_messages
from epipool_client.inference.recursions import Local
from epipool_client.inference.tables import hazard_by_type, make_tables
from epipool_client.inference.threshold import (
    QuietPayloads,
    news,
    quiet_payloads,
    worth_publishing,
)
from epipool_models.curves import Curves, Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

# The blocks of a wave read before any of them publishes, so threads cannot change the result.
_BLOCK_PEOPLE, _WAVE_BLOCKS = 32, 6

# A judgement.
_MOST_DAMPING = 0.45
_THREADS = ThreadPoolExecutor(min(os.cpu_count() or 1, _WAVE_BLOCKS))


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    return _THREADS.map(work, items)


class Chunk(NamedTuple):
    """People who take their turn together. `cliques` gives each group's number and rows."""

    people: Integers
    cliques: list[tuple[int, slice]]


def _blocks(network: Network) -> Iterator[Chunk]:
    """Someone in two groups has a turn with each."""
    grouped = np.zeros(network.logs.people, dtype=bool)
    people: list[int] = []
    cliques: list[tuple[int, slice]] = []
    for index, clique in enumerate(network.cliques):
        members, grouped[clique.members] = clique.members.tolist(), True
        if len(people) >= _BLOCK_PEOPLE or not set(people).isdisjoint(members):
            yield Chunk(np.array(people), cliques)
            people, cliques = [], []
        cliques.append((index, slice(len(people), len(people) + len(members))))
        people += members
    if people:
        yield Chunk(np.array(people), cliques)
    others = np.flatnonzero(~grouped)
    for start in range(0, len(others), _BLOCK_PEOPLE):
        yield Chunk(others[start : start + _BLOCK_PEOPLE], [])


class Received(NamedTuple):
    """A block's logs, with their messages from outside and from their groups."""

    logs: Logs
    inbox: Inbox
    sources: Sources
    solutions: list[Solution]
    local: Local


@dataclass(frozen=True)
class Convergence:
    largest_change: float  # in anyone's chance of exposure by any step, over the last sweep
    unsettled_share: float  # of people, whose change was above the tolerance


@dataclass(frozen=True)
class _Turn:
    block: Chunk
    logs: Logs
    inbox: Inbox
    solutions: list[Solution]
    beliefs: Beliefs


class Exchange:
    """The messages in flight between a network's phones. They persist as the curves change.

    With `threshold` at zero every key is published. `absent` phones neither read nor publish.
    """

    def __init__(self, network: Network, curves: Curves, threshold: float = 0.0) -> None:
        self.network, self.logs, self.threshold = network, network.logs, threshold
        logs, keys = self.logs, self.logs.people * self.logs.steps
        self.blocks = list(_blocks(network))
        starts = range(0, len(self.blocks), _WAVE_BLOCKS)
        self.waves = [self.blocks[start : start + _WAVE_BLOCKS] for start in starts]
        self._groups = [Group(clique.contact) for clique in network.cliques]
        memberships = Counter(
            each for clique in network.cliques for each in clique.members.tolist()
        )
        # For each person in several groups, each group's last message.
        self._from_groups: dict[int, dict[int, Factors]] = {
            person: {} for person, count in memberships.items() if count > 1
        }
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

    def use(
        self,
        curves: Curves,
        quiet_multiple: float = 1.0,
        today: int | None = None,
        shape: ArrayLike = 1.0,
    ) -> None:
        """`today` is the step from which the ages of keys count, if it is not the last."""
        self.curves, self.tables = curves, make_tables(curves, self.logs)
        self.quiet_multiple = quiet_multiple
        quiet, last = (
            quiet_payloads(curves, self.logs.steps, quiet_multiple, shape),
            self.logs.steps - 1,
        )
        if today is not None:
            rows = np.clip(np.arange(self.logs.steps) + last - today, 0, last)
            quiet = QuietPayloads(quiet.infectious[rows], quiet.day_ratio[rows])
        self._sources.infectious[len(self.published) :] = quiet.infectious
        unread = self._sources.row >= len(self.published)
        self._inbox.backward[unread] = quiet.day_ratio[self.logs.events.contact_step[unread]]

    def read(self, people: slice | Integers) -> tuple[Logs, Inbox, Sources]:
        """Some people's logs, with what they can read now of strangers and partners."""
        logs, contacts = self.logs.part(people), self.logs.contacts_of(people)
        board, row, echo = self._sources
        sources = Sources(board, row[contacts], echo[contacts])
        inbox = self._inbox.part(self.logs, people)
        forward = forward_messages(sources, logs.events.contact_weight, self.tables.transmission)
        backward = within_float_range(inbox.backward, logs.contact_key // logs.steps)
        return logs, inbox._replace(forward=forward, backward=backward), sources

    def told(self, people: Integers) -> Floats:
        """The backward ratio that each of their strangers holds from them."""
        return self._inbox.backward[self.network.contact_mirror[self.logs.contacts_of(people)]]

    @contextmanager
    def blaming(self, people: Integers) -> Iterator[None]:
        """Around work on some people, so that an error names one of the network's."""
        try:
            yield
        except ImpossibleEvidence as error:
            raise ImpossibleEvidence(int(people[error.person])) from None

    def _from_other_groups(self, block: Chunk, inbox: Inbox) -> Inbox:
        if self._from_groups.keys().isdisjoint(block.people.tolist()):
            return inbox
        shape = (len(block.people), 2, self.logs.steps, len(self.tables.state_prior))
        factors = Factors(np.ones(shape), np.ones(shape[:2]))
        for index, rows in block.cliques:
            for row, person in enumerate(block.people[rows].tolist(), rows.start):
                for other, (states, rest) in self._from_groups.get(person, {}).items():
                    if other != index:
                        factors.states[row] *= states
                        factors.rest[row] *= rest
        return with_groups(inbox, factors)

    def listen(self, block: Chunk, damping: float = 0.0, traced: bool = False) -> Received:
        """Each of the block's groups makes one more pass."""
        logs, inbox, sources = self.read(block.people)
        local = local_factors(logs, self.curves, inbox)
        if not block.cliques:
            return Received(logs, inbox, sources, [], local)
        inbox, solutions = self._from_other_groups(block, inbox), []
        with self.blaming(block.people):
            factors = own_factors(logs, self.curves, inbox, self.tables, local)
        for index, rows in block.cliques:
            with self.blaming(block.people[rows]):
                own = Factors(factors.states[rows], factors.rest[rows])
                group = self._groups[index]
                solve = group.trace if traced else partial(group.advance, damping=damping)
                solutions.append(solve(own, self.tables))
            factors.states[rows], factors.rest[rows] = solutions[-1].factors
        return Received(logs, with_groups(inbox, factors), sources, solutions, local)

    def _think(self, block: Chunk) -> _Turn:
        logs, inbox, _, solutions, local = self.listen(block, self._damping)
        with self.blaming(block.people):
            beliefs = update(logs, self.curves, inbox, self.tables, local)
        return _Turn(block, logs, inbox, solutions, beliefs)

    def _worth_publishing(self, turn: _Turn, payloads: Floats, backward: Floats) -> np.ndarray:
        """Which of the turn's keys have news, keeping the tallies of the quiet ones."""
        key, weight = turn.logs.contact_key, turn.logs.events.contact_weight
        mirror = self.network.contact_mirror[self.logs.contacts_of(turn.block.people)]
        board, row, echo = self._sources
        fresh = forward_messages(
            Sources(payloads, key, turn.inbox.backward), weight, self.tables.transmission
        )
        held = forward_messages(
            Sources(board, row[mirror], echo[mirror]), weight, self.tables.transmission
        )
        nats = news(turn.inbox, (fresh, backward), (held, self._inbox.backward[mirror]))
        published = self.published.reshape(self.logs.people, -1)[turn.block.people].ravel()
        worthy = worth_publishing(np.bincount(key, nats, len(payloads)), published, self.threshold)
        quiet = (row[mirror] >= len(self.published)) & ~worthy[key]
        for tally, forward in zip(self.quiet_forward, (held, fresh), strict=True):
            tally[turn.block.people] = np.bincount(
                key // self.logs.steps, forward * quiet, turn.logs.people
            )
        return worthy

    def _publish(self, turn: _Turn, damping: float) -> None:
        beliefs, key, steps = turn.beliefs, turn.logs.contact_key, self.logs.steps
        payloads = beliefs.infectious.reshape(-1, beliefs.infectious.shape[-1])
        backward = backward_messages(
            beliefs.day_ratio.ravel()[key], beliefs.day_hazard.ravel()[key], turn.inbox.forward
        )
        people = turn.block.people
        present = ~self.absent[people]
        chosen = np.repeat(present, steps)
        if self.threshold:
            chosen &= self._worth_publishing(turn, payloads, backward)
        rows = np.add.outer(people * steps, np.arange(steps)).ravel()
        self._sources.infectious[rows[chosen]] = payloads[chosen]
        self.published[rows[chosen]] = True
        sent = chosen[key]
        mirror = self.network.contact_mirror[self.logs.contacts_of(people)][sent]
        self._sources.row[mirror] = rows[key[sent]]
        self._sources.echo[mirror] = turn.inbox.backward[sent]
        # Under a threshold a damped message could stop half way, with too little news to finish.
        kept = 0.0 if self.threshold else damping
        inbox = self._inbox
        inbox.backward[mirror] = backward[sent] ** (1 - kept) * inbox.backward[mirror] ** kept

        sent = np.repeat(present, np.diff(turn.logs.events.pair_start))
        mirror = self.network.pair_mirror[self.logs.pairs_of(people)][sent]
        for held, fresh in (
            (inbox.pair_forward, beliefs.pair_forward),
            (inbox.pair_backward, beliefs.pair_backward),
        ):
            # Mixing both alike keeps them a message that some belief could have sent.
            held[mirror] = damping * held[mirror] + (1 - damping) * fresh[sent]

        for (index, members), solution in zip(turn.block.cliques, turn.solutions, strict=True):
            for person, *factors in zip(people[members].tolist(), *solution.factors, strict=True):
                if person in self._from_groups:
                    self._from_groups[person][index] = Factors(*(each.copy() for each in factors))

    def _note_illness_at_home(self, turn: _Turn) -> None:
        if self.curves.false_onset_spread < 1e-9:
            return
        reported, true = turn.logs.observations.reported, true_onsets(turn.beliefs, self.tables)
        for index, rows in turn.block.cliques:
            if self.network.cliques[index].home and reported[rows].any():
                found = onsets.ill_at_home(reported[rows], true[rows])
                self.logs.observations.ill_at_home[turn.block.people[rows]] = found

    def sweep(self) -> Floats:
        """Every phone updates once. Returns how far each one's belief moved."""
        before = self.exposure.copy()
        for wave in self.waves:
            for turn in list(in_parallel(self._think, wave)):
                self._publish(turn, self._damping)
                self._note_illness_at_home(turn)
                self.exposure[turn.block.people] = turn.beliefs.exposure
        return np.asarray(np.abs(np.cumsum(self.exposure - before, axis=1)).max(axis=1))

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
            change = self.sweep() / (1 - self._damping)
            result = Convergence(float(change.max()), float(np.mean(change > tolerance)))
            if sweeps > 1 and result.unsettled_share <= allowed_share:
                break
            if sweeps >= min(4, max_sweeps) and change.mean() > 0.85 * previous:
                self._damping = min(self._damping + 0.15, _MOST_DAMPING)
            previous = change.mean()
        return result
