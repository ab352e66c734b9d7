"""Erasing old days when it is safe to, and setting aside what they said of the disease."""

from epipool_client.beliefs import forgetting
from epipool_client.pool import illness, ledger
from epipool_client.sync.session import Conclusions, SyncSession

# A clock that is further than this past any day the phone is sure of may be wrong.
_TRUSTED_DAYS = 2
# After more days than this, as when a phone was set up in 1970, nothing is worth carrying.
_LONGEST_GAP = 1000


def _trusted_day(session: SyncSession, earlier_sync: int) -> int:
    """Forgetting cannot be undone, so after a jump of the clock it waits for a second sign.

    That is the server's date, or failing that a sync on the day before.
    """
    signs = [earlier_sync]
    if session.device.ready:
        signs.append(session.device.held.publication.day)
    if session.state.account.last_sent:
        signs.append(session.state.account.last_sent[0])
    return session.today if session.today <= max(signs) + _TRUSTED_DAYS else max(signs)


def forget(session: SyncSession, earlier_sync: int = 0) -> None:
    device, state, retention = session.device, session.state, session.device.retention
    today = _trusted_day(session, earlier_sync)
    expired_days = today - retention.keep_days - state.memory.kept_from
    if not device.ready:
        forgetting.drop_contacts(state, state.memory.kept_from + max(expired_days, 0))
        return
    if expired_days > _LONGEST_GAP:
        device.start_again(today)
        return
    layout = device.held.publication.layout
    if not forgetting.is_due(state.memory, retention, layout, today):
        return
    signs, account = illness.signs(state), state.account
    well = illness.had_they_been_well(state) if signs and session.contributes else None

    before = session.conclusions
    lost = before.likelihood if session.contributes else None
    forgetting.forget(state, before.graph, before.context, retention, layout, today)
    device.changes += 1
    if lost is not None:
        lost -= session.conclusions.likelihood
        account.archived = ledger.pack(ledger.total([account.archived]) + lost)

    if illness.signs(state) != signs:
        account.from_illness = b""  # it has left the log, and can no longer be corrected
    elif well and lost is not None:
        before = Conclusions(device, well, session.now)
        lost -= before.likelihood
        forgetting.forget(well, before.graph, before.context, retention, layout, today)
        lost += Conclusions(device, well, session.now).likelihood
        account.from_illness = ledger.pack(ledger.total([account.from_illness]) + lost)
