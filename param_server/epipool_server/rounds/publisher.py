"""A round: close it, add its messages to the pool, refit, and publish if the refit is sound."""

import logging
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_models.findings import findings_in, verdict
from epipool_models.limits import state_bound
from epipool_models.protocol.publication import Publication
from epipool_server.clock import Clock, today
from epipool_server.private.released import Held
from epipool_server.rounds.alerts import implausible_moves
from epipool_server.rounds.guard import DEFERRED, Guard, HeldBack
from epipool_server.rounds.history import entry_of
from epipool_server.rounds.private_rounds import PrivateRounds, Turn
from epipool_server.settings import Settings
from epipool_server.store import Store
from epipool_server.store.rounds import Head
from epipool_server.sums import Sums

if TYPE_CHECKING:
    from epipool_server.refit import Refit, Refitter

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """`reason` says why nothing was published; the last good posterior then stays up."""

    status: Literal["published", "skipped", "held", "failed", "refused"]
    reason: str = ""
    publication: Publication | None = None
    new_messages: int = 0

    @property
    def published(self) -> bool:
        return self.publication is not None

    def to_json(self) -> dict[str, Any]:
        publication = self.publication
        return {
            "status": self.status,
            "reason": self.reason,
            "round": publication.round if publication else None,
            "new_messages": self.new_messages,
            "alerts": publication.report["alerts"] if publication else [],
            "voided_rounds": list(publication.voided_rounds) if publication else [],
        }


class Publisher:
    def __init__(
        self, store: Store, settings: Settings, clock: Clock, refitter: "Refitter | None" = None
    ) -> None:
        self._store = store
        self._settings = settings
        self._clock = clock
        self._refitter = refitter
        self._private = PrivateRounds(store, settings) if store.private else None

    def publish_prior(self, seed: int | None = None) -> Outcome:
        """Round 0, unless it exists."""
        head = self._store.rounds.head()
        if head.published >= 0:
            return Outcome("skipped", "the prior is already published")
        return self.noted(self._publish(head, 0, None, Sums.zero(), 0, seed))

    def run_round(self, seed: int | None = None) -> Outcome:
        if (prior := self.publish_prior(seed)).status == "failed":
            return prior
        return self.noted(self._run_round(seed))

    def accept(self, seed: int | None = None) -> Outcome:
        """Run a round that is published however far it moves."""
        if not self._store.rounds.held_since() and not self._guard().deferred:
            return Outcome("refused", "no round is being held back")
        return self.noted(self._run_round(seed, accepted=True))

    def _guard(self, publication: Publication | None = None) -> Guard:
        """Of the latest publication, unless another is given."""
        rounds = self._store.rounds
        publication = publication or rounds.publication(rounds.head().published)
        return (
            Guard.of_round(publication, rounds.file(publication.round, "guard"))
            if publication
            else Guard()
        )

    def void(self, number: int, seed: int | None = None) -> Outcome:
        """Return the pool to the last publication before round `number`.

        Later rounds go too: their messages are differences from the voided ones, and mean nothing
        without them. Phones see the voided rounds in the publication, and send again.
        """
        rounds, shards = self._store.rounds, self._store.pool.shards
        head, open_round = rounds.head(), shards.open_number()
        if not 1 <= number <= open_round:
            return Outcome("refused", f"rounds 1 to {open_round} can be voided, not {number}")
        if number in head.voided:
            return Outcome("refused", f"round {number} is already void")
        history, days = rounds.history(), self._settings.round_days
        earlier = [entry["round"] for entry in history if entry["round"] < number]
        if not earlier:
            return Outcome("refused", "nothing is published yet")
        base, sums = rounds.publication(earlier[-1]), rounds.sums(earlier[-1])
        if base is None or sums is None:
            return Outcome(
                "refused", f"round {earlier[-1]}, to which the pool would return, has expired"
            )
        if any(today(self._clock) - entry["day"] > days for entry in history[len(earlier) :]):
            return Outcome("refused", f"phones take a round as final after {days} days")
        return self.noted(self._publish(head, None, base, sums, 0, seed))

    def is_outdated(self) -> bool:
        """Whether the latest publication has an old model, old limits or misses a voided round."""
        head = self._store.rounds.head()
        latest, entry = self._store.rounds.publication(head.published), self._entry(head.published)
        return (
            latest is None
            or entry.get("model_number") != self._store.models.numbered()[0]
            or latest.voided_rounds != head.voided
            or latest.limits != self._limits(latest)
        )

    def _run_round(self, seed: int | None, accepted: bool = False) -> Outcome:
        rounds, pool = self._store.rounds, self._store.pool
        head = rounds.head()
        if self._private:
            return self._run_private_round(self._private, head, seed, accepted)
        if not accepted and (too_few := self._too_few(pool.count(head.awaits))):
            return too_few
        number = self._close()
        new = pool.sums(lambda n: n <= number and head.awaits(n))
        # Even an accepted round must not show what a few messages said.
        if (new.messages or not accepted) and (too_few := self._too_few(new.messages)):
            return too_few
        previous, held = rounds.publication(head.published), rounds.sums(head.published)
        if held is None:
            return Outcome("skipped", "another worker published first")
        return self._publish(head, number, previous, held + new, new.messages, seed, None, accepted)

    def _run_private_round(
        self, private: PrivateRounds, head: Head, seed: int | None, accepted: bool
    ) -> Outcome:
        """An epoch's sum is the whole pool, and takes the place of the last one."""
        rounds = self._store.rounds
        previous, held = rounds.publication(head.published), rounds.sums(head.published)
        if previous is None or held is None:
            return Outcome("skipped", "another worker published first")
        turn = private.release(previous, head.voided, today(self._clock))
        if turn.sums is None:
            if not (turn.over or accepted or self.is_outdated()):
                return Outcome("skipped", turn.reason)
            log.info("no sum was released: %s", turn.reason)
            return self._publish(head, self._close(), previous, held, 0, seed, turn, accepted)
        outcome = self._publish(
            head, self._close(), previous, turn.sums, turn.sums.messages, seed, turn, accepted
        )
        # Phones need another epoch. If none can be afforded, the next round tries this sum again.
        if outcome.status == "failed" and private.can_open(previous.report["private"]):
            self._publish(head, self._close(), previous, held, 0, seed)
        return outcome

    def _too_few(self, new_messages: int) -> Outcome | None:
        least = self._settings.min_new_messages
        # With no new message at all, a publication has nothing to give away.
        if new_messages >= least or (new_messages == 0 and self.is_outdated()):
            return None
        reason = f"{new_messages} new messages, and a round needs {least} (--min-new-messages)"
        return Outcome("skipped", reason, new_messages=new_messages)

    def _close(self) -> int:
        shards = self._store.pool.shards
        number = shards.open_number()
        shards.close(number)
        return number

    def _publish(
        self,
        head: Head,
        number: int | None,
        previous: Publication | None,
        sums: Sums,
        new_messages: int,
        seed: int | None,
        turn: Turn | None = None,
        accepted: bool = False,
    ) -> Outcome:
        """With no `number`, this voids every round after `previous`, up to the open one.

        With no `turn`, a private pool keeps the sum of `previous`, and discards its open epoch.
        """
        from epipool_server.refit import RefitFailed

        model_number, model = self._store.models.numbered()
        if self._private and not turn:
            held = Held.from_json(previous.report["private"]) if previous else Held()
            turn = Turn(None, held, over=True)
        started = time.monotonic()
        try:
            refit, guard = self._refit(
                (model_number, model), previous, sums, new_messages, seed, turn, accepted
            )
        except (RefitFailed, ModelError) as error:
            return Outcome("failed", str(error), new_messages=new_messages)
        except HeldBack as error:
            self._store.rounds.hold(today(self._clock))
            choice = (
                f"`epipool admin accept` publishes it, and `void {head.published + 1}` drops it"
            )
            return Outcome("held", f"{error}. {choice}", new_messages=new_messages)
        seconds = time.monotonic() - started

        voided = set(head.voided)
        if number is None:
            assert previous is not None
            # Closed after the refit, so that few phones write before they hear of the void.
            number = self._close()
            voided.update(range(previous.round + 1, number + 1))
        alerts = []
        if (
            previous
            and new_messages
            and self._entry(previous.round)["model_number"] == model_number
        ):
            before, after = (each.report["summary"] for each in (previous, refit.publication))
            alerts = implausible_moves(before, after, self._settings.alert_sds)
        report = {**refit.publication.report, "alerts": alerts}
        if guard.deferred:
            findings = [*findings_in(report["diagnostics"]), DEFERRED]
            report["diagnostics"] = report["diagnostics"] | verdict(findings)
        publication = replace(
            refit.publication,
            pool=self._store.pool_id,
            round=number,
            day=today(self._clock),
            voided_rounds=tuple(sorted(voided)),
            limits=self._limits(refit.publication),
            report=report,
        )
        if self._private and turn:
            section = self._private.section(model, publication, refit.values, turn)
            publication = replace(publication, report={**publication.report, "private": section})
        guard = guard.after(
            publication, previous if new_messages else None, self._settings.hold_sds
        )
        entry = entry_of(publication, model_number, sums.messages, new_messages, seconds)
        if not self._store.rounds.publish(
            head.published,
            publication,
            {
                "draws": refit.draws,
                "record": refit.record,
                "sums": replace(sums, withdrawals=None).encode(),
                "state": refit.state.encode(),
                "guard": guard.encode(),
            },
            entry,
        ):
            return Outcome("skipped", "another worker published first")
        # One round late, so that a failover that loses this publication loses no message.
        self._store.pool.drop(through=head.published)
        return Outcome("published", publication=publication, new_messages=new_messages)

    def _refit(
        self,
        numbered: tuple[int, Model],
        previous: Publication | None,
        sums: Sums,
        new_messages: int,
        seed: int | None,
        turn: Turn | None,
        accepted: bool,
    ) -> tuple["Refit", Guard]:
        from epipool_server.refit import RefitState, Refitter

        (model_number, model), rounds, day = numbered, self._store.rounds, today(self._clock)
        self._refitter = self._refitter or Refitter()
        seed = self._store.pool.shards.open_number() if seed is None else seed
        refit = partial(self._refitter.refit, model, previous=previous, seed=seed)
        if turn:
            refit = partial(refit, noise=turn.held.noise)
        if not previous:
            return refit(sums.likelihood, state=RefitState()), Guard()
        state = RefitState.of_round(previous, rounds.file(previous.round, "state"))
        guard, held = self._guard(previous), (rounds.sums(previous.round) or sums).likelihood
        # Two epochs' sums differ by the phones that missed one, so a private pool is one period.
        policy = replace(model, period=0, changes=()) if turn else model
        periods = state.periods.advanced(day, previous, guard.used(held), policy)
        if sums.withdrawals:
            periods = periods.without(sums.withdrawals.likelihood)
        refit = partial(refit, state=state._replace(periods=periods))
        if accepted or not (guard.armed and self._settings.hold_sds):
            return refit(sums.likelihood), Guard(guard.armed)
        if not new_messages:
            return refit(guard.used(sums.likelihood)), guard
        # What a new model does to the old evidence is the operator's own doing.
        same = self._entry(previous.round)["model_number"] == model_number
        before = (previous if same else refit(guard.used(held)).publication).report["summary"]
        waited = day > (rounds.held_since() or day)
        return guard.limited(
            refit, before, (held, sums.likelihood), self._settings.hold_sds, waited
        )

    def _entry(self, number: int) -> dict[str, Any]:
        return self._store.rounds.entry(number) or {}

    def _limits(self, publication: Publication) -> dict[str, Any]:
        names = (
            "message_days",
            "key_days",
            "round_days",
            "keys_per_request",
            "tokens",
            "mailbox_bits",
        )
        limits = {name: getattr(self._settings, name) for name in names}
        if not self._private and (multiple := self._settings.message_bound):
            evidence = publication.report["evidence"]
            infections = evidence.get("current_infections", evidence["infections"])
            limits["bound"] = state_bound(evidence["phones"], infections, multiple)
        return limits

    def noted(self, outcome: Outcome) -> Outcome:
        """Log the outcome, and keep it for the status route and the metrics."""
        report = outcome.to_json()
        self._store.rounds.note("last_outcome", report | {"day": today(self._clock)})
        if outcome.published:
            log.info(
                "published round %d, on %d new messages", report["round"], outcome.new_messages
            )
        else:
            log.info("round %s: %s", outcome.status, outcome.reason)
        for alert in report["alerts"]:
            log.info("ALERT in round %d: %s", report["round"], alert["message"])
        return outcome
