"""What the steps of one sync share."""

from dataclasses import dataclass, field
from functools import cached_property

from epipool_client.beliefs.local_graph import build_graph
from epipool_client.contacts import strangers
from epipool_client.device import Device
from epipool_client.formats.daily_keys import day_of, last_public_day
from epipool_client.log.state import Records
from epipool_client.network.api import Api
from epipool_client.pool import contribution, ledger
from epipool_models.protocol.message import within_range
from epipool_models.protocol.tokens import Purpose
from epipool_models.quadratic.likelihood import Likelihood


@dataclass
class SyncReport:
    """What a sync did. If there are `problems`, the rest waits for the next one.

    round: of the publication now held, if any.
    contacts_heard, letters_read, keys_published, messages_sent: in this sync. A snapshot is a
        message.
    bytes_up, bytes_down: of bodies, without headers.
    retry_after: seconds for which the server asked to be left alone.
    withdrawn: a withdrawal is complete, so the phone's file can be deleted.
    cell_days_dropped: the phone heard so many cells that it did not read these, its faintest.
    clock_error: the seconds by which the device's clock is ahead, which the phone allows for.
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
    cell_days_dropped: int = 0
    clock_error: float = 0.0


@dataclass(frozen=True)
class SharingTerms:
    """On which the app lets the phone tell the pool anything."""

    contributes: bool = True
    helper_key: bytes | None = None
    privacy: tuple[float, float] | None = None


class Conclusions:
    """What follows from the records as they stand, each part worked out at most once."""

    def __init__(self, device: Device, records: Records, now: float) -> None:
        self._records, self._publication = records, device.held.publication
        self._held = device.held
        self.changes = device.changes
        self.context = device.context(now)
        self.graph = build_graph(records, device.held.shared, self.context)
        kept = min(device.retention.keep_days, self._publication.limits["key_days"])
        self._public_days = range(day_of(now) - kept, last_public_day(now) + 1)

    @cached_property
    def drafts(self) -> list[strangers.Draft]:
        return list(strangers.drafts(self._records.mail, self.graph, self._public_days))

    @cached_property
    def likelihood(self) -> Likelihood:
        return contribution.likelihood(
            self._records, self.graph, self.context, self._held.assembler
        )


class SyncSession:
    """One exchange with the server. The app may change the records during any call to `api`."""

    def __init__(self, device: Device, api: Api, report: SyncReport, terms: SharingTerms) -> None:
        self.device, self.state, self.api = device, device.state, api
        self.report, self.terms, self.contributes = report, terms, terms.contributes
        self.now = device.now()
        self.today = day_of(self.now)
        self.date_refused = False
        self._conclusions: Conclusions | None = None

    @property
    def conclusions(self) -> Conclusions:
        if self._conclusions is None or self._conclusions.changes != self.device.changes:
            self._conclusions = Conclusions(self.device, self.state, self.now)
        return self._conclusions

    def whole_likelihood(self) -> Likelihood:
        """All that the phone has ever had to say."""
        conclusions = self.conclusions
        # The quiet tallies are never archived, so that the default follows the present.
        quiet = strangers.quiet_tallies(
            self.state.mail, conclusions.drafts, self.device.held.shared
        )
        live = conclusions.likelihood + Likelihood.of_tallies(**quiet)
        return ledger.total([self.state.account.archived]) + within_range(live)

    @property
    def pool(self) -> str:
        return self.device.held.publication.pool

    @property
    def needs_tokens(self) -> bool:
        return bool(self.device.held.publication.limits.get("tokens"))

    def payment(self, purpose: Purpose, body: bytes, reserve: int = 0) -> dict[str, str]:
        if not self.needs_tokens:
            return {}
        from epipool_client.network import wallet  # loads the VOPRF library

        return wallet.pay(self.state.wallet, purpose, self.today, body, reserve)
