"""The order of a sync's steps, and which wait when one fails."""

from collections.abc import Callable

from epipool_client.device import Device
from epipool_client.errors import WrongClock
from epipool_client.formats.daily_keys import day_of
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.network.api import Api, Setback
from epipool_client.pool import ledger
from epipool_client.sync import archive, board, clock, messages, subscription
from epipool_client.sync.session import SharingTerms, SyncReport, SyncSession
from epipool_models.errors import FormatError

_SETBACKS = (Setback, FormatError, ImpossibleEvidence, WrongClock)


def sync(device: Device, api: Api, terms: SharingTerms) -> SyncReport:
    state, report = device.state, SyncReport()
    may_write = online = True
    try:
        clock.check(device, api, report)
        subscription.fetch(device, api)
    except _SETBACKS as error:
        _note(report, "fetching the publication", error)
        may_write = online = False
    _mend_start(device)

    session = SyncSession(device, api, report, terms)
    if session.today > day_of(device.clock()) + 1:
        report.problems.append("the clock is behind: check the date")
    if state.whereabouts.sync_days[1] != session.today:
        state.whereabouts.sync_days = state.whereabouts.sync_days[1], session.today
    if online and session.needs_tokens:
        _attempt(session, "fetching tokens", _refill)
        may_write = session.today in state.wallet.fetched_days
    if not state.account.withdrawing:
        _take_part(session, online, may_write)
    elif may_write:
        _attempt(session, "telling partners", board.upload)
        _attempt(session, "withdrawing", messages.withdraw)

    report.round = device.held.publication.round if device.ready else None
    report.bytes_up, report.bytes_down = api.bytes_up, api.bytes_down
    if state.account.withdrawing and not (state.account.pending or state.mail.outbox):
        report.withdrawn = not ledger.sent(state.account)
    return report


def _take_part(session: SyncSession, online: bool, may_write: bool) -> None:
    caught_up = online and _attempt(session, "reading the board", board.read)
    last_read = session.state.mail.last_batch
    _attempt(session, "forgetting old days", archive.forget)
    if may_write and session.contributes:
        _attempt(session, "sending the message", _contribute)
    if may_write and caught_up and not session.date_refused:
        _attempt(session, "publishing keys", board.publish, last_read)
    if not session.date_refused:
        earlier_sync = min(session.state.whereabouts.sync_days)
        _attempt(session, "forgetting old days", archive.forget, earlier_sync)


def _contribute(session: SyncSession) -> None:
    """A phone that was given a helper's key never sends a clear message, whatever a server says."""
    if session.terms.helper_key is None and "private" not in session.device.held.publication.report:
        messages.contribute(session)
    else:
        from epipool_client.sync import snapshots  # loads the libraries behind Prio

        snapshots.contribute(session)


def _note(report: SyncReport, doing: str, error: Exception) -> None:
    report.problems.append(f"{doing}: {error}")
    report.retry_after = getattr(error, "retry_after", None) or report.retry_after


def _attempt(session: SyncSession, doing: str, step: Callable[..., None], *arguments: int) -> bool:
    try:
        step(session, *arguments)
    except _SETBACKS as error:
        _note(session.report, doing, error)
        session.date_refused |= isinstance(error, WrongClock)
        return False
    return True


def _mend_start(device: Device) -> None:
    """A phone that was set up under a fast clock has a log that begins in the future."""
    memory = device.state.memory
    if device.ready and not memory.carried:
        today = max(day_of(device.clock()), device.held.publication.day)
        if today < memory.kept_from:
            device.start_again(today)


def _refill(session: SyncSession) -> None:
    from epipool_client.network import wallet  # loads the VOPRF library

    try:
        wallet.refill(
            session.state.wallet,
            session.api,
            session.pool,
            session.today,
            session.device.unanswered,
        )
    except Setback as setback:
        has_todays = session.today in session.state.wallet.fetched_days
        session.date_refused |= not has_todays and setback.code == "wrong_day"
        raise
