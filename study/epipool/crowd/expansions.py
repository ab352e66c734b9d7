"""The likelihood of each phone in a network, from the messages that it holds."""

from collections.abc import Iterator, Sequence

import numpy as np

from epipool.crowd.exchange import Exchange, in_parallel, only
from epipool_client.inference.expansion import Expander, Expansion
from epipool_models.curves import Floats
from epipool_models.layout import Layout

_IN_FLIGHT = 256  # people; bounds the memory that waiting results take
_NO_CHANCE = 1e-30


class Expansions:
    """Known pairs use the slopes that their partners sent the round before, as real phones do.

    Those affect only the curvature. They are kept relative to the forward message, which follows
    most of their change.
    """

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._relative_slopes: Floats | None = None

    def _sent(self, person: int) -> Floats:
        exchange = self._exchange
        mirror = exchange.network.pair_mirror[exchange.logs.pairs_of(only(person))]
        return np.asarray(exchange.pair_forward[mirror][..., None] + _NO_CHANCE)

    def _first_slopes(self, expander: Expander) -> Floats:
        def slopes(person: int) -> Floats:
            logs, inbox, _ = self._exchange.read(only(person))
            return expander.pair_slopes(logs, inbox) / self._sent(person)

        logs = self._exchange.logs
        paired = np.flatnonzero(np.diff(logs.events.pair_start)).tolist()
        nothing = np.empty((0, logs.steps, expander.shedding_size))
        return np.concatenate([nothing, *in_parallel(slopes, paired)], dtype=np.float32)

    def at(self, layout: Layout, values: Floats, people: Sequence[int]) -> Iterator[Expansion]:
        exchange = self._exchange
        expander = Expander(layout, values, exchange.logs)
        if self._relative_slopes is None:
            self._relative_slopes = self._first_slopes(expander)
        received, sent = self._relative_slopes[exchange.network.pair_mirror], self._relative_slopes

        def expand(person: int) -> Expansion:
            logs, inbox, sources = exchange.read(only(person))
            pairs = exchange.logs.pairs_of(only(person))
            slopes = received[pairs] * inbox.pair_forward[..., None]
            expansion = expander.expand(logs, inbox, sources, slopes)
            if expansion.pair_slopes is not None:
                sent[pairs] = expansion.pair_slopes / self._sent(person)
            return expansion

        for start in range(0, len(people), _IN_FLIGHT):
            yield from in_parallel(expand, people[start : start + _IN_FLIGHT])
