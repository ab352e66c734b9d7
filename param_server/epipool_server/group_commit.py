"""Doing many threads' work in one go, where a batch costs little more than one item."""

import threading
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Generic, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Ticket(Generic[_Item, _Result]):
    def __init__(self, item: _Item) -> None:
        self.item = item
        self.outcome: tuple[_Result] | BaseException | None = None
        # A lock each, because waking every thread to find one's turn costs more than the work.
        self.asleep = threading.Lock()
        self.asleep.acquire()


class GroupCommit(Generic[_Item, _Result]):
    """Threads that come while `work` is running go together next, and the first of them runs it.

    `work` gives one result for each item. If it raises, so does every call in that batch.
    """

    def __init__(self, work: Callable[[list[_Item]], Sequence[_Result]]) -> None:
        self._work = work
        self._lock = threading.Lock()
        self._waiting: list[_Ticket[_Item, _Result]] = []
        self._busy = False

    def __call__(self, item: _Item) -> _Result:
        mine: _Ticket[_Item, _Result] = _Ticket(item)
        with self._lock:
            self._waiting.append(mine)
            must_wait, self._busy = self._busy, True
        if must_wait:
            mine.asleep.acquire()
        if mine.outcome is None:
            self._run_batch()
        if isinstance(mine.outcome, BaseException):
            raise mine.outcome
        assert mine.outcome is not None
        return mine.outcome[0]

    def _run_batch(self) -> None:
        with self._lock:
            batch, self._waiting = self._waiting, []
        try:
            results = self._work([ticket.item for ticket in batch])
            for ticket, result in zip(batch, results, strict=True):
                ticket.outcome = (result,)
        except BaseException as error:
            for ticket in batch:
                ticket.outcome = error
        with self._lock:
            successor = self._waiting[:1]
            self._busy = bool(successor)
        for ticket in batch[1:] + successor:
            ticket.asleep.release()


def together_or_alone(
    work: Callable[[list[_Item]], Sequence[_Result | None]],
    destination: Callable[[_Item], object],
    trouble: type[Exception],
) -> GroupCommit[_Item, _Result | None]:
    """A call gives None where its item must be handled alone.

    That is so if its `destination` is not that of the batch's first item, or if the batch meets
    `trouble`, which may be one other item's alone.
    """

    def run(items: list[_Item]) -> list[_Result | None]:
        alike = [destination(item) == destination(items[0]) for item in items]
        try:
            results = iter(work(list(compress(items, alike))))
        except trouble:
            if len(items) == 1:
                raise
            return [None] * len(items)
        return [next(results) if done else None for done in alike]

    return GroupCommit(run)
