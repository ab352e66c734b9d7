"""Bringing the pool up to date with this phone, so that each change counts once."""

from epipool_client.log.state import Pending
from epipool_client.network.api import Setback
from epipool_client.pool import ledger
from epipool_client.sync.session import SyncSession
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


def contribute(session: SyncSession) -> None:
    """One message a day, and one for each further round, whatever the owner's health."""
    account, held = session.state.account, session.device.held
    _deliver(session)
    if account.last_sent == (session.today, held.publication.round):
        return
    _send(session, session.whole_likelihood())
    account.last_sent = session.today, held.publication.round


def withdraw(session: SyncSession) -> None:
    _deliver(session)
    for _ in range(_WITHDRAWAL_MESSAGES):
        if ledger.sent(session.state.account):
            _send(session, Likelihood.zero())


def _send(session: SyncSession, target: Likelihood) -> None:
    """Move what the pool holds of this phone to `target`, or as far as one message may."""
    account, held = session.state.account, session.device.held
    version = min(held.publication.message_version, VERSION)
    change = held.admissible(
        sendable(target - ledger.sent(account), held.publication.accepted, version)
    )
    # Padded, so that its size does not show which days have changed.
    days = change.daily.days
    first = min(days.start if days else session.today, session.today + 1 - _PADDED_DAYS)
    last = days.stop if first < session.today + 1 - MOST_DAYS else session.today + 1
    change = change.dated(change.daily.within(range(max(first, last - MOST_DAYS), last)))
    identifier = session.device.random(ID_BYTES)
    message = Message(identifier, session.today, held.publication.layout, change, version)
    account.pending = Pending(session.today, message.encode(), ledger.pack(change))
    _deliver(session, strictly=True)


def _deliver(session: SyncSession, strictly: bool = False) -> None:
    """Settle the pending message, if any. Unless `strictly`, dropping it is no setback."""
    account = session.state.account
    if not (pending := account.pending):
        return
    was_in_doubt = pending.in_doubt
    try:
        payment = session.payment("messages", pending.body)
        pending.in_doubt = True
        session.device.save()
        number = session.api.post_message(pending.body, payment)
    except Setback as setback:
        if setback.changed_nothing:
            pending.in_doubt = was_in_doubt
        if setback.code == "expired":
            ledger.give_up(account)
        elif setback.code in _NEVER_COUNTED or not pending.in_doubt:
            account.pending = None
        session.date_refused |= strictly and setback.code == "from_the_future"
        if account.pending or strictly:
            raise
    else:
        ledger.receive(account, number)
        ledger.reconcile(account, session.device.held.publication)
        session.report.messages_sent += 1
