"""Keeping track of exactly what the pool holds of this phone."""

import struct
from collections.abc import Iterable

import numpy as np

from epipool_client.log.state import Account, Receipt, Snapshots, State
from epipool_models.protocol import legacy
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema

# For how long a round can be voided, if the publication does not say.
_ROUND_DAYS = 30
# The server can void its latest rounds however old they are.
_LATEST_RECEIPTS = 2
_CALENDAR = struct.Struct("<HI")


def pack(likelihood: Likelihood) -> bytes:
    if not likelihood:
        return b""
    daily = likelihood.daily.trimmed()
    terms = np.append(likelihood.terms, daily.terms).astype("<i8")
    calendar = _CALENDAR.pack(len(daily.days), daily.first_day)
    return calendar + likelihood.schema.encode() + terms.tobytes()


def _unpack(packed: bytes) -> Likelihood:
    days, first_day = _CALENDAR.unpack_from(packed)
    schema, start = Schema.decode(packed, _CALENDAR.size)
    return Likelihood.from_flat(schema, np.frombuffer(packed, "<i8", offset=start), first_day, days)


def name_blocks(state: State, layout: Layout) -> None:
    """Upgrade a file of version 3 or earlier, whose terms went by their places in `layout`."""

    def named(packed: bytes) -> bytes:
        if len(packed) % 8 == 0:  # version 1 held the terms alone
            return packed and pack(legacy.likelihood(layout, 1, np.frombuffer(packed, "<i8")))
        days, first_day = _CALENDAR.unpack_from(packed)
        flat = np.frombuffer(packed, "<i8", offset=_CALENDAR.size)
        return pack(legacy.likelihood(layout, 2, flat, first_day, days))

    account, snapshots = state.account, state.snapshots
    for each in (*account.receipts, *snapshots.counted, account.pending):
        if each:
            each.terms = named(each.terms)
    account.doubtful, account.archived = named(account.doubtful), named(account.archived)
    account.from_illness = named(account.from_illness)
    snapshots.pending_terms = named(snapshots.pending_terms)


def total(packed: Iterable[bytes]) -> Likelihood:
    return sum((_unpack(terms) for terms in packed if terms), Likelihood.zero())


def sent(account: Account) -> Likelihood:
    """What the pool holds, published or not, leaving aside a pending message."""
    return total([account.doubtful, *(receipt.terms for receipt in account.receipts)])


def share(account: Account, publication: Publication) -> Likelihood:
    """What the publication holds."""
    held = (receipt.terms for receipt in account.receipts if receipt.round <= publication.round)
    return total([account.doubtful, *held])


def snapshot_share(snapshots: Snapshots, publication: Publication) -> Likelihood:
    """What a private pool's publication holds."""
    epoch = publication.report["private"].get("holds")
    return total(receipt.terms for receipt in snapshots.counted if receipt.round == epoch)


def receive(account: Account, number: int) -> None:
    """The pending message counts from round `number`."""
    assert account.pending
    if not account.receipts or account.receipts[-1].round != number:
        account.receipts.append(Receipt(number, b""))
    account.receipts[-1].terms = pack(total([account.receipts[-1].terms, account.pending.terms]))
    account.pending = None


def give_up(account: Account) -> None:
    """The pending message is too old for the server to say whether it was counted.

    If it may have been, it is taken to have been. Evidence can then be missing, but never doubled.
    """
    assert account.pending
    if account.pending.in_doubt:
        account.doubtful = pack(total([account.doubtful, account.pending.terms]))
    account.pending = None


def reconcile(account: Account, publication: Publication) -> None:
    """Drop voided receipts, so that the next message makes them good, and merge the old ones."""
    voided = set(publication.voided_rounds)
    # A void takes all later rounds too, so a merged receipt goes with its first round.
    receipts = [receipt for receipt in account.receipts if receipt.round not in voided]
    for receipt in receipts:
        if receipt.held_on is None and receipt.round <= publication.round:
            receipt.held_on = publication.day
    final_before = publication.day - publication.limits.get("round_days", _ROUND_DAYS) - 1
    while len(receipts) > _LATEST_RECEIPTS + 1:
        if receipts[1].held_on is None or receipts[1].held_on >= final_before:
            break
        receipts[0].terms = pack(total([receipts[0].terms, receipts.pop(1).terms]))
    account.receipts = receipts
