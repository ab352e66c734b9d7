"""The likelihood of each phone in a network, from the messages that it holds."""

from collections.abc import Iterator, Sequence

import numpy as np

from epipool.crowd.exchange import Exchange, in_parallel, only
from epipool_client.inference.derivatives.differentiator import Derivatives, Differentiator
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

_IN_FLIGHT = 256  # people; bounds the memory that waiting results take
_NO_CHANCE = 1e-30


class NetworkDerivatives:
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

    def _first_slopes(self, differentiator: Differentiator) -> Floats:
        def slopes(person: int) -> Floats:
            logs, inbox, _ = self._exchange.read(only(person))
            return differentiator.pair_slopes(logs, inbox) / self._sent(person)

        logs = self._exchange.logs
        paired = np.flatnonzero(np.diff(logs.events.pair_start)).tolist()
        nothing = np.empty((0, logs.steps, differentiator.shedding_size))
        return np.concatenate([nothing, *in_parallel(slopes, paired)], dtype=np.float32)

    def at(self, layout: Layout, values: Floats, people: Sequence[int]) -> Iterator[Derivatives]:
        exchange = self._exchange
        differentiator = Differentiator(layout, values, exchange.logs)
        if self._relative_slopes is None:
            self._relative_slopes = self._first_slopes(differentiator)
        received, sent = self._relative_slopes[exchange.network.pair_mirror], self._relative_slopes

        def differentiate(person: int) -> Derivatives:
            logs, inbox, sources = exchange.read(only(person))
            pairs = exchange.logs.pairs_of(only(person))
            slopes = received[pairs] * inbox.pair_forward[..., None]
            derivatives = differentiator.differentiate(logs, inbox, sources, slopes)
            if derivatives.pair_slopes is not None:
                sent[pairs] = derivatives.pair_slopes / self._sent(person)
            return derivatives

        for start in range(0, len(people), _IN_FLIGHT):
            yield from in_parallel(differentiate, people[start : start + _IN_FLIGHT])
