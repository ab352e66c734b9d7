"""Checking messages and storing them, or keys, for all waiting requests at once."""

from collections.abc import Sequence
from itertools import compress, islice
from typing import NamedTuple

from epipool_models.admissible import Bound
from epipool_models.protocol.message import change_of
from epipool_models.quadratic.layout import Layout
from epipool_server.store.board import Board, KeyPosting
from epipool_server.store.pool import Arrival, Pool


class Offer(NamedTuple):
    """One request's only message."""

    pool: Pool
    bound: Bound | None
    layout: Layout
    arrival: Arrival


def take_in(offers: Sequence[Offer]) -> list[int | None]:
    """Each receipt, or None where the request must be handled alone and learn what is wrong."""
    pool, bound, layout, _ = offers[0]
    arrivals, passed = [offer.arrival for offer in offers], [True] * len(offers)
    if bound:
        passed = (bound.excesses([change_of(each.body, layout) for each in arrivals]) <= 1).tolist()
    receipts = iter(pool.accept(list(compress(arrivals, passed))))
    return [next(receipts) if each else None for each in passed]


class KeyUpload(NamedTuple):
    """One request's keys, and the days that have live ones."""

    board: Board
    days: range
    postings: Sequence[KeyPosting]


def post_together(uploads: Sequence[KeyUpload]) -> list[list[int | str]]:
    """Each one's answers."""
    board, days, _ = uploads[0]
    answers = iter(board.post([each for upload in uploads for each in upload.postings], days))
    return [list(islice(answers, len(upload.postings))) for upload in uploads]
