"""Checking messages against the bound and storing them, for all waiting requests at once."""

from collections.abc import Sequence
from typing import NamedTuple

from epipool_models.admissible import Bound
from epipool_models.protocol.message import change_of
from epipool_server.errors import Unavailable
from epipool_server.store.pool import Arrival, Pool


class Offer(NamedTuple):
    """One request's only message."""

    pool: Pool
    bound: Bound | None
    arrival: Arrival


def take_in(offers: Sequence[Offer]) -> list[int | None]:
    """Each receipt, or None where the request must be handled alone and learn what is wrong."""
    pool, bound = offers[0].pool, offers[0].bound
    places = [at for at, offer in enumerate(offers) if offer.pool is pool and offer.bound is bound]
    if bound:
        excesses = bound.excesses([change_of(offers[at].arrival.body) for at in places])
        places = [at for at, excess in zip(places, excesses.tolist(), strict=True) if excess <= 1]
    try:
        receipts = dict(
            zip(places, pool.accept([offers[at].arrival for at in places]), strict=True)
        )
    except Unavailable:
        if len(offers) == 1:
            raise
        receipts = {}  # on a cluster, the others' shards may be up
    return [receipts.get(at) for at in range(len(offers))]
