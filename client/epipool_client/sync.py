"""One sync. Whatever is sent is stored first, so it can stop at any point and go on later."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import islice

from epipool_client.beliefs import forgetting
from epipool_client.beliefs.local_graph import build_graph
from epipool_client.contacts import partners, strangers
from epipool_client.device import Device
from epipool_client.errors import WrongClock
from epipool_client.formats.daily_keys import day_of, last_public_day
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.log.state import Account, Pending, Subscription, Wallet
from epipool_client.network.api import Api, Setback, upload_body
from epipool_client.pool import contribution, ledger
from epipool_client.pool.publication import check_usable, shared_curves_of
from epipool_models.errors import FormatError
from epipool_models.protocol.message import ID_BYTES, LARGEST_TERM, Message, within_range
from epipool_models.protocol.publication import Publication
from epipool_models.protocol.tokens import Purpose
from epipool_models.quadratic.likelihood import Likelihood

# A clock that is further than this past any day the phone is sure of may be wrong.
_TRUSTED_DAYS = 2
# After more days than this, as when a phone was set up in 1970, nothing is worth carrying.
_LONGEST_GAP = 1000
# The bound on a message can make a withdrawal take several.
_WITHDRAWAL_MESSAGES = 8
# Refusals which mean that the message's id has never counted.
_NEVER_COUNTED = ("inadmissible", "from_the_future")


@dataclass
class SyncReport:
    """What a sync did. If there are `problems`, the rest waits for the next one.

    round: of the publication now held, if any.
    contacts_heard, letters_read, keys_published, messages_sent: in this sync.
    bytes_up, bytes_down: of bodies, without headers.
    retry_after: seconds for which the server asked to be left alone.
    withdrawn: a withdrawal is complete, so the phone's file can be deleted.
    """

    round: int | None = None
    contacts_heard: int = 0
    letters_read: int = 0
    keys_published: int = 0
    messages_sent: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    retry_after: float | None = None
    withdrawn: bool = False
    problems: list[str] = field(default_factory=list)


class _Thought:
    """The work that follows from the evidence as it stands, each part done at most once."""

    def __init__(self, device: Device, now: float) -> None:
        self._mail, self._publication = device.state.mail, device.held.publication
        self.standpoint = device.standpoint(now)
        self.graph = build_graph(device.state, device.held.shared, self.standpoint)
        kept = min(device.retention.keep_days, self._publication.limits["key_days"])
        self._public_days = range(day_of(now) - kept, last_public_day(now) + 1)

    @cached_property
    def drafts(self) -> list[strangers.Draft]:
        return list(strangers.drafts(self._mail, self.graph, self._public_days))

    @cached_property
    def likelihood(self) -> Likelihood:
        return contribution.likelihood(self.graph, self._mail, self._publication)


class Sync:
    def __init__(self, device: Device, api: Api, contributes: bool) -> None:
        self._contributes = contributes
        self.device, self.state, self.api = device, device.state, api
        self.report = SyncReport()
        self._date_refused = False

    def run(self) -> SyncReport:
        state, report = self.state, self.report
        online = self._attempt("fetching the publication", self._subscribe)
        self._mend_start()
        self.now = self.device.now()
        self.today = day_of(self.now)
        if self.today > day_of(self.device.clock()) + 1:
            report.problems.append("the clock is behind: check the date")
        if state.whereabouts.sync_days[1] != self.today:
            state.whereabouts.sync_days = state.whereabouts.sync_days[1], self.today
        may_write = online
        if online and self._needs_tokens():
            self._attempt("fetching tokens", self._refill)
            may_write = self.today in state.wallet.fetched_days

        if state.account.withdrawing:
            if may_write:
                self._attempt("telling partners", self._upload)
                self._attempt("withdrawing", self._withdraw)
        else:
            caught_up = online and self._attempt("reading the board", self._read_board)
            self._attempt("forgetting old days", self._forget)
            if may_write and self._contributes:
                self._attempt("sending the message", self._contribute)
            if may_write and caught_up and not self._date_refused:
                self._attempt("publishing keys", self._publish)
            if not self._date_refused:
                earlier_sync = min(state.whereabouts.sync_days)
                self._attempt("forgetting old days", lambda: self._forget(earlier_sync))
        report.round = self.device.held.publication.round if self.device.ready else None
        report.bytes_up, report.bytes_down = self.api.bytes_up, self.api.bytes_down
        if state.account.withdrawing and not (state.account.pending or state.mail.outbox):
            report.withdrawn = not ledger.sent(state.account)
        return report

    def _attempt(self, doing: str, step: Callable[[], None]) -> bool:
        try:
            step()
        except (Setback, FormatError, ImpossibleEvidence, WrongClock) as error:
            self.report.problems.append(f"{doing}: {error}")
            self._date_refused |= isinstance(error, WrongClock)
            self.report.retry_after = getattr(error, "retry_after", None) or self.report.retry_after
            return False
        return True

    def _mend_start(self) -> None:
        """A phone that was set up under a fast clock has a log that begins in the future."""
        device, memory = self.device, self.state.memory
        if device.ready and not memory.carried:
            today = max(day_of(device.clock()), device.held.publication.day)
            if today < memory.kept_from:
                device.start_again(today)

    def _subscribe(self) -> None:
        held = self.state.subscription
        fetched = self.api.publication(held.etag)
        if fetched is None or fetched[0] == held.publication:
            return
        new = Publication.decode(fetched[0])
        check_usable(new)
        old = self.device.held.publication if self.device.ready else None
        if new.pool in held.former_pools:
            raise FormatError("it is of a pool that this server has since replaced")
        if old and old.pool == new.pool and new.round <= old.round:
            return  # a cache is behind
        same_draws = old and old.draws_sha256 == new.draws_sha256
        draws = held.draws if same_draws else self.api.draws(new.round)
        new.read_draws(draws)
        self.state.subscription = Subscription(
            fetched[0], held.publication, draws, fetched[1], held.former_pools
        )
        memory = self.state.memory
        if not memory.carried:
            memory.first_day = memory.kept_from - self.device.retention.reach(new.layout)
        if old and old.pool != new.pool:
            self._join_new_pool(old, new)
        ledger.reconcile(self.state.account, new)

    def _join_new_pool(self, old: Publication, new: Publication) -> None:
        """It holds nothing of this phone, and its board starts again."""
        state, mail = self.state, self.state.mail
        state.subscription.former_pools.append(old.pool)
        state.subscription.previous = b""
        fits = old.layout.fingerprint in new.layout.lineage
        state.account = Account(
            archived=state.account.archived if fits else b"", withdrawing=state.account.withdrawing
        )
        state.wallet = Wallet(state.wallet.credential)
        mail.last_batch, mail.read_before, mail.published, mail.outbox = 0, {}, {}, {}
        if old.layout.shedding != new.layout.shedding:
            mail.heard = {}
        for partner in mail.partners.values():
            partner.owed_keys = True

    def _needs_tokens(self) -> bool:
        return bool(self.device.held.publication.limits.get("tokens"))

    def _refill(self) -> None:
        from epipool_client.network import wallet  # loads the VOPRF library

        try:
            wallet.refill(self.state.wallet, self.api, self.today)
        except Setback as setback:
            self._date_refused |= self.today not in self.state.wallet.fetched_days and (
                setback.code == "wrong_day"
            )
            raise

    def _payment(self, purpose: Purpose, body: bytes) -> dict[str, str]:
        if not self._needs_tokens():
            return {}
        from epipool_client.network import wallet

        return wallet.pay(self.state.wallet, purpose, self.today, body)

    def _read_board(self) -> None:
        state, mail = self.state, self.state.mail
        span = self.api.span()
        mail.read_before.setdefault(last_public_day(self.now), mail.last_batch)
        first = max(span.first, mail.last_batch + 1)
        if not (mail.last_batch or state.sightings or mail.partners):
            first = max(first, span.last)  # nothing can match yet
        rounds = [self.device.held.shared]
        if state.subscription.previous:
            rounds.insert(0, shared_curves_of(Publication.decode(state.subscription.previous)))
        for number in range(first, span.last + 1):
            try:
                batch = self.api.batch(number)
            except Setback as setback:
                if setback.code == "expired":
                    continue
                raise
            self.report.contacts_heard += strangers.read(state, batch, rounds)
            self.report.letters_read += partners.read(mail, batch)
            mail.last_batch = number

    def _trusted_day(self, earlier_sync: int) -> int:
        """Forgetting cannot be undone, so after a jump of the clock it waits for a second sign.

        That is the server's date, or failing that a sync on the day before.
        """
        signs = [earlier_sync]
        if self.device.ready:
            signs.append(self.device.held.publication.day)
        if self.state.account.last_sent:
            signs.append(self.state.account.last_sent[0])
        return self.today if self.today <= max(signs) + _TRUSTED_DAYS else max(signs)

    def _forget(self, earlier_sync: int = 0) -> None:
        state, retention = self.state, self.device.retention
        today = self._trusted_day(earlier_sync)
        expired_days = today - retention.keep_days - state.memory.kept_from
        if not self.device.ready:
            forgetting.drop_contacts(state, state.memory.kept_from + max(expired_days, 0))
            return
        if expired_days > _LONGEST_GAP:
            self.device.start_again(today)
            return
        layout = self.device.held.publication.layout
        if not forgetting.is_due(state.memory, retention, layout, today):
            return
        before = self._thought
        lost = before.likelihood if self._contributes else None
        forgetting.forget(state, before.graph, before.standpoint, retention, layout, today)
        del self._thought
        if lost is not None:
            archived = ledger.total([state.account.archived])
            state.account.archived = ledger.pack(archived + lost - self._thought.likelihood)

    @cached_property
    def _thought(self) -> _Thought:
        return _Thought(self.device, self.now)

    def _contribute(self) -> None:
        """One message a day, and one for each further round, whatever the owner's health."""
        account, held = self.state.account, self.device.held
        self._deliver()
        if account.last_sent == (self.today, held.publication.round):
            return
        # The quiet tallies are never archived, so that the default follows the present.
        tallies = strangers.quiet_tallies(self.state.mail, self._thought.drafts, held.shared)
        live = self._thought.likelihood + contribution.tallies_alone(tallies)
        self._send(ledger.total([account.archived]) + within_range(live))
        account.last_sent = self.today, held.publication.round

    def _withdraw(self) -> None:
        self._deliver()
        for _ in range(_WITHDRAWAL_MESSAGES):
            if ledger.sent(self.state.account):
                self._send(Likelihood.zero(0))

    def _send(self, target: Likelihood) -> None:
        """Move what the pool holds of this phone to `target`, or as far as one message may."""
        held = self.device.held
        change = target - ledger.sent(self.state.account)
        if (largest := int(abs(change.terms).max())) > LARGEST_TERM:
            change = change.tempered(LARGEST_TERM / (largest + 1))
        change = held.admissible(change)
        message_id = self.device.random(ID_BYTES)
        body = Message(message_id, self.today, held.publication.layout, change).encode()
        self.state.account.pending = Pending(self.today, body, ledger.pack(change))
        self._deliver(strictly=True)

    def _deliver(self, strictly: bool = False) -> None:
        """Settle the pending message, if any. Unless `strictly`, dropping it is no setback."""
        account = self.state.account
        if not (pending := account.pending):
            return
        was_in_doubt = pending.in_doubt
        try:
            payment = self._payment("messages", pending.body)
            pending.in_doubt = True
            self.device.save()
            number = self.api.post_message(pending.body, payment)
        except Setback as setback:
            if setback.changed_nothing:
                pending.in_doubt = was_in_doubt
            if setback.code == "expired":
                ledger.give_up(account)
            elif setback.code in _NEVER_COUNTED or not pending.in_doubt:
                account.pending = None
            self._date_refused |= strictly and setback.code == "from_the_future"
            if account.pending or strictly:
                raise
        else:
            ledger.receive(account, number)
            ledger.reconcile(account, self.device.held.publication)
            self.report.messages_sent += 1

    def _publish(self) -> None:
        state, held = self.state, self.device.held
        graph = self._thought.graph
        strangers.write(state, self._thought.drafts)
        if state.mail.partners:
            if len(graph.partners) < len(state.mail.partners):
                graph = build_graph(
                    state, held.shared, self._thought.standpoint, state.mail.partners
                )
            slopes = cache(lambda: contribution.outgoing_slopes(graph, held.publication))
            partners.write(state, graph, self.today - 1, self.device.random, slopes)
        self._upload()

    def _upload(self) -> None:
        outbox = self.state.mail.outbox
        most = self.device.held.publication.limits["keys_per_request"]
        waiting = iter(list(outbox.items()))
        while postings := dict(islice(waiting, most)):
            body = upload_body(postings, self.state.identity.secret)
            payment = self._payment("keys", body)
            self.device.save()
            results = self.api.post_keys(body, len(postings), payment)
            for key, result in zip(sorted(postings), results, strict=True):
                if result.status == "accepted":
                    self.report.keys_published += 1
                elif result.code != "expired":
                    self.report.problems.append(f"a key was refused: {result.message[:200]}")
                if result.code != "too_early":
                    del outbox[key]
