"""What a round of a private pool adds: releasing one epoch, and opening the next."""

import base64
from collections.abc import Mapping
from typing import Any, NamedTuple

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.private.budget import ILL_AGAINST_WELL, affordable
from epipool_models.private.projection import Projection
from epipool_models.protocol.publication import Publication
from epipool_server.enrolment import token_evaluator
from epipool_server.private.epochs import next_projection
from epipool_server.private.leader import Leader, LostEpoch
from epipool_server.private.noise import cost_of_epoch, epsilon_of
from epipool_server.private.released import Held, likelihood_of
from epipool_server.settings import Settings
from epipool_server.store import Store
from epipool_server.sums import Sums


class Turn(NamedTuple):
    """With no `sums`, nothing was released, and `reason` says why. An epoch that is `over` is
    replaced by the next publication. `lost` more may have been opened since a backup.
    """

    sums: Sums | None
    held: Held
    over: bool
    reason: str = ""
    lost: int = 0


class PrivateRounds:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings, self._leader = store, settings, Leader(store, settings)

    def release(self, latest: Publication, voided: tuple[int, ...], today: int) -> Turn:
        held, document = Held.from_json(latest.report["private"]), latest.report["private"]["frame"]
        if document is None:
            return Turn(None, held, False, "the privacy budget is spent, so no epoch is open")
        projection, settings = Projection.from_json(document, latest.layout), self._settings
        closes = projection.from_day + settings.collection_days
        if latest.voided_rounds != voided:
            # The lost server went on opening epochs, as often as its schedule allowed.
            days = settings.release_days
            lost = max((today - closes) // days + 1, 0) if days else settings.releases
            reason = "the pool was restored, so its open epoch is discarded"
            return Turn(None, held, True, reason, lost * bool(settings.epsilon))
        if today < closes and projection.noise:
            return Turn(
                None, held, False, f"the epoch takes reports for {closes - today} more days"
            )
        try:
            released = self._leader.release(projection)
        except LostEpoch as error:
            return Turn(None, held, True, f"epoch {projection.epoch} is discarded: {error}")
        if released is None:
            least = max(projection.min_batch, self._leader.helpers_minimum())
            count = self._leader.count(projection)
            return Turn(
                None, held, False, f"{count} reports, and an epoch needs {least} (--min-batch)"
            )
        pooled, held = likelihood_of(projection, *released, held)
        return Turn(Sums.zero() + Sums(released[1], pooled), held, True)

    def can_open(self, section: Mapping[str, Any]) -> bool:
        settings = self._settings
        if not settings.epsilon or section["opened"] >= settings.releases:
            return not settings.epsilon
        # An earlier release's epochs had less noise, and so may have spent the budget already.
        rho = (section["rho"] or 0) + cost_of_epoch(settings, section["opened"])
        return affordable(ILL_AGAINST_WELL * rho, settings.epsilon, settings.delta)

    def section(
        self, model: Model, publication: Publication, draws: Floats, turn: Turn
    ) -> dict[str, Any]:
        """The publication's `private`. Every epoch that was opened counts as spent."""
        settings, rounds = self._settings, self._store.rounds
        latest = rounds.publication(rounds.head().published)
        section = dict(latest.report["private"] if latest else {"opened": 0, "rho": 0.0})
        for _ in range(min(turn.lost, settings.releases - section["opened"])):
            if section["rho"] is not None:
                section["rho"] += cost_of_epoch(settings, section["opened"])
            section["opened"] += 1
        if turn.over:
            projection = None
            if self.can_open(section):
                projection = next_projection(
                    model, publication, draws, settings, section["opened"], turn.held
                )
                section["opened"] += 1
                # After one epoch without noise there is no guarantee left to state.
                noisy = projection.noise and section["rho"] is not None
                section["rho"] = section["rho"] + projection.cost if noisy else None
            key = token_evaluator(self._store.token_seed, "reports", publication.round).public_key
            section["frame"] = projection and projection.to_json()
            section["token_key"] = base64.b64encode(key.serialize()).decode()
            self._store.devices.forget_epochs(publication.round)
        budget = None
        if settings.epsilon and section["rho"] is not None:
            budget = {name: getattr(settings, name) for name in ("epsilon", "delta", "releases")}
            budget["spent"] = epsilon_of(ILL_AGAINST_WELL * section["rho"], settings.delta)
        return section | {
            "leader_key": base64.b64encode(self._leader.public_key).decode(),
            **turn.held.to_json(),
            "budget": budget,
        }
