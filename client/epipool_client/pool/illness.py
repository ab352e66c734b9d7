"""Taking a mistaken illness out of what has been archived.

What expired contacts said of the disease depends on whether the owner was ill, and cannot be worked
out again. So the part that rests on the illness is kept apart for as long as it could be corrected.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

from epipool_client.beliefs.local_graph import build_graph
from epipool_client.beliefs.own_log import InferenceContext
from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.log.state import Entry, Onset, Records, State, Test
from epipool_client.pool import ledger

# A judgement: a smaller chance is too little to take a ratio of.
_LEAST_EXCESS = 0.01


def signs(records: Records) -> dict[int, Entry]:
    """The owner's onsets and positive results."""
    return {
        number: entry
        for number, entry in records.entries.items()
        if isinstance(entry, Onset) or (isinstance(entry, Test) and entry.positive)
        if entry.who is None
    }


def had_they_been_well(records: Records) -> Records:
    """A copy without the signs."""
    gone = signs(records)
    entries = {number: entry for number, entry in records.entries.items() if number not in gone}
    return Records(
        deepcopy(records.identity), deepcopy(records.memory), entries, deepcopy(records.mail)
    )


def _excess(records: Records, shared: SharedCurves, context: InferenceContext) -> float:
    """How much the signs add to the chance of an infection before the contacts that are kept."""
    expired = records.memory.kept_from - records.memory.first_day
    ill, well = (
        build_graph(each, shared, context).beliefs.exposure[0, :expired].sum()
        for each in (records, had_they_been_well(records))
    )
    return float(ill - well)


@contextmanager
def correcting(state: State, shared: SharedCurves, context: InferenceContext) -> Iterator[None]:
    """Around a change of the owner's results: keep as much of that part as is still believed."""
    before = _excess(state, shared, context)
    yield
    kept = 0.0
    if signs(state):
        kept = _excess(state, shared, context) / before if before > _LEAST_EXCESS else 1.0
    account = state.account
    held = ledger.total([account.from_illness])
    left = held.tempered(min(max(kept, 0.0), 1.0))
    account.archived = ledger.pack(ledger.total([account.archived]) - held + left)
    account.from_illness = ledger.pack(left)
