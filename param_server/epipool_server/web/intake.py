"""Checking messages and storing them, or keys, for all waiting requests at once."""

from collections.abc import Sequence
from itertools import compress, islice
from typing import NamedTuple

from epipool_models.admissible import Bound
from epipool_models.protocol.message import change_of
from epipool_server.errors import Unavailable
from epipool_server.store.board import Board, Posting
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


class Upload(NamedTuple):
    """One request's keys, and the days that have live ones."""

    board: Board
    days: range
    postings: Sequence[Posting]


def post_together(uploads: Sequence[Upload]) -> list[list[int | str] | None]:
    """Each one's answers, or None where it must be posted alone."""
    board, days, _ = uploads[0]
    alike = [upload[:2] == (board, days) for upload in uploads]
    postings = [each for upload in compress(uploads, alike) for each in upload.postings]
    try:
        answers = iter(board.post(postings, days))
    except Unavailable:
        if len(uploads) == 1:
            raise
        return [None] * len(uploads)
    return [
        list(islice(answers, len(upload.postings))) if posted else None
        for upload, posted in zip(uploads, alike, strict=True)
    ]
