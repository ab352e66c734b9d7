"""Fetching the day's publication."""

from epipool_client.device import Device
from epipool_client.errors import WrongClock
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.log.state import Account, Snapshots, State, Subscription, Wallet
from epipool_client.network.api import Api
from epipool_client.pool import ledger
from epipool_client.pool.publication import HeldPublication, check_usable
from epipool_client.sync.session import Conclusions
from epipool_models.errors import FormatError
from epipool_models.protocol.message import within_range
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood


def _likelihood(device: Device, now: float) -> Likelihood | None:
    """At the curves that the phone holds. Whatever stops it is reported later in the sync."""
    try:
        return within_range(Conclusions(device, device.state, now).likelihood)
    except (ImpossibleEvidence, WrongClock):
        return None


def fetch(device: Device, api: Api) -> None:
    state, held = device.state, device.state.subscription
    fetched = api.publication(held.etag)
    if fetched is None or fetched[0] == held.publication:
        return
    body, etag = fetched
    new = Publication.decode(body)
    check_usable(new)
    old = device.held.publication if device.ready else None
    if new.pool in held.former_pools:
        raise FormatError("it is of a pool that this server has since replaced")
    if old and old.pool == new.pool and new.round <= old.round:
        return  # a cache is behind
    same_draws = old and old.draws_sha256 == new.draws_sha256
    draws = held.draws if same_draws else api.draws(new.pool, new.round)
    fresh, now = HeldPublication(body, new, draws), device.now()
    freezes = new.frozen and old and old.pool == new.pool and state.account.last_sent
    before = _likelihood(device, now) if freezes and not state.account.withdrawing else None
    device.hold(fresh)

    state.subscription = Subscription(body, held.publication, draws, etag, held.former_pools)
    if not state.memory.carried:
        state.memory.first_day = state.memory.kept_from - device.retention.reach(new.layout)
    if old and old.pool != new.pool:
        _join_new_pool(state, old, new)
    ledger.reconcile(state.account, new)
    # Old evidence is of the old disease. Expanded afresh, its error would pass for news.
    if before is not None and (after := _likelihood(device, now)) is not None:
        state.account.archived = ledger.pack(
            ledger.total([state.account.archived]) + before - after
        )


def _join_new_pool(state: State, old: Publication, new: Publication) -> None:
    """It holds nothing of this phone, and its board starts again."""
    mail = state.mail
    state.subscription.former_pools.append(old.pool)
    state.subscription.previous = b""
    held, state.account = state.account, Account(withdrawing=state.account.withdrawing)
    if old.layout.fingerprint in new.layout.lineage:
        state.account.archived, state.account.from_illness = held.archived, held.from_illness
    state.snapshots = Snapshots(spent=state.snapshots.spent, budget=state.snapshots.budget)
    state.wallet = Wallet(state.wallet.credential)
    mail.last_batch, mail.read_before, mail.published, mail.outbox = 0, {}, {}, {}
    mail.caught_up = None
    if old.layout.shedding != new.layout.shedding:
        mail.heard = {}
    for partner in mail.partners.values():
        partner.owed_keys = True
