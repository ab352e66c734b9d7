"""Bringing the pool up to date with this phone, so that each change counts once."""

from epipool_client.log.state import Pending
from epipool_client.network.api import Setback
from epipool_client.pool import ledger
from epipool_client.sync.visit import Visit
from epipool_models.protocol.message import (
    ID_BYTES,
    MOST_DAYS,
    VERSION,
    Message,
    sendable,
)
from epipool_models.quadratic.likelihood import Likelihood

# The bound on a message can make a withdrawal take several.
_WITHDRAWAL_MESSAGES = 8
# More than the grid of a phone at its default settings.
_PADDED_DAYS = 96
# Refusals which mean that the message's id has never counted.
_NEVER_COUNTED = ("inadmissible", "from_the_future")


def contribute(visit: Visit) -> None:
    """One message a day, and one for each further round, whatever the owner's health."""
    account, held = visit.state.account, visit.device.held
    _deliver(visit)
    if account.last_sent == (visit.today, held.publication.round):
        return
    _send(visit, visit.whole_likelihood())
    account.last_sent = visit.today, held.publication.round


def withdraw(visit: Visit) -> None:
    _deliver(visit)
    for _ in range(_WITHDRAWAL_MESSAGES):
        if ledger.sent(visit.state.account):
            _send(visit, Likelihood.zero(0))


def _send(visit: Visit, target: Likelihood) -> None:
    """Move what the pool holds of this phone to `target`, or as far as one message may."""
    account, held = visit.state.account, visit.device.held
    version = min(held.publication.message_version, VERSION)
    change = held.admissible(sendable(target - ledger.sent(account), version))
    # Padded, so that its size does not show which days have changed.
    days = change.daily.days
    first = min(days.start if days else visit.today, visit.today + 1 - _PADDED_DAYS)
    last = days.stop if first < visit.today + 1 - MOST_DAYS else visit.today + 1
    change = change.dated(change.daily.within(range(max(first, last - MOST_DAYS), last)))
    identifier = visit.device.random(ID_BYTES)
    message = Message(identifier, visit.today, held.publication.layout, change, version)
    account.pending = Pending(visit.today, message.encode(), ledger.pack(change))
    _deliver(visit, strictly=True)


def _deliver(visit: Visit, strictly: bool = False) -> None:
    """Settle the pending message, if any. Unless `strictly`, dropping it is no setback."""
    account = visit.state.account
    if not (pending := account.pending):
        return
    was_in_doubt = pending.in_doubt
    try:
        payment = visit.payment("messages", pending.body)
        pending.in_doubt = True
        visit.device.save()
        number = visit.api.post_message(pending.body, payment)
    except Setback as setback:
        if setback.changed_nothing:
            pending.in_doubt = was_in_doubt
        if setback.code == "expired":
            ledger.give_up(account)
        elif setback.code in _NEVER_COUNTED or not pending.in_doubt:
            account.pending = None
        visit.date_refused |= strictly and setback.code == "from_the_future"
        if account.pending or strictly:
            raise
    else:
        ledger.receive(account, number)
        ledger.reconcile(account, visit.device.held.publication)
        visit.report.messages_sent += 1
