"""What a round of a private pool adds: releasing one epoch, and opening the next."""

import base64
from collections.abc import Mapping
from typing import Any, NamedTuple

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.private.frame import Frame
from epipool_models.protocol.publication import Publication
from epipool_server.enrolment import token_evaluator
from epipool_server.private.epochs import next_frame
from epipool_server.private.leader import Leader, LostEpoch
from epipool_server.private.noise import epsilon_of
from epipool_server.private.released import likelihood_of
from epipool_server.refit.convergence import NO_NOISE, Noise
from epipool_server.settings import Settings
from epipool_server.store import Store
from epipool_server.sums import Sums


class Held(NamedTuple):
    """The epoch whose sum a publication rests on, and what a refit must know of that sum."""

    epoch: int | None = None
    noise: Noise = NO_NOISE

    @classmethod
    def by(cls, publication: Publication | None) -> "Held":
        if publication is None:
            return cls()
        section = publication.report["private"]
        return cls(section["holds"], Noise(*section["noise"]))


class Turn(NamedTuple):
    """With no `sums`, nothing was released, and `reason` says why. An epoch that is `over` is
    replaced by the next publication.
    """

    sums: Sums | None
    held: Held
    over: bool
    reason: str = ""


class PrivateRounds:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings, self._leader = store, settings, Leader(store, settings)

    def release(self, latest: Publication, voided: tuple[int, ...]) -> Turn:
        held, document = Held.by(latest), latest.report["private"]["frame"]
        if document is None:
            return Turn(None, held, False, "the privacy budget is spent, so no epoch is open")
        if latest.voided_rounds != voided:
            return Turn(None, held, True, "the pool was restored, so its open epoch is discarded")
        frame = Frame.from_json(document)
        try:
            released = self._leader.release(frame)
        except LostEpoch as error:
            return Turn(None, held, True, f"epoch {frame.epoch} is discarded: {error}")
        if released is None:
            least = max(frame.min_batch, self._leader.helpers_minimum())
            count = self._leader.count(frame)
            return Turn(
                None, held, False, f"{count} reports, and an epoch needs {least} (--min-batch)"
            )
        pooled, noise = likelihood_of(frame, latest.layout, *released, held.noise)
        return Turn(Sums.zero() + Sums(released[1], pooled), Held(frame.epoch, noise), True)

    def can_open(self, section: Mapping[str, Any]) -> bool:
        return not self._settings.epsilon or section["opened"] < self._settings.releases

    def section(
        self, model: Model, publication: Publication, draws: Floats, turn: Turn
    ) -> dict[str, Any]:
        """The publication's `private`. Every epoch that was opened counts as spent."""
        settings, rounds = self._settings, self._store.rounds
        latest = rounds.publication(rounds.head().published)
        section = dict(latest.report["private"] if latest else {"opened": 0, "rho": 0.0})
        if turn.over:
            frame = None
            if self.can_open(section):
                frame = next_frame(
                    model, publication, draws, settings, section["opened"], turn.held.noise
                )
                section["opened"] += 1
                # After one epoch without noise there is no guarantee left to state.
                noisy = frame.noise and section["rho"] is not None
                section["rho"] = section["rho"] + frame.cost if noisy else None
            key = token_evaluator(self._store.token_seed, "reports", publication.round).public_key
            section["frame"] = frame and frame.to_json()
            section["token_key"] = base64.b64encode(key.serialize()).decode()
            self._store.devices.forget_epochs(publication.round)
        budget = None
        if settings.epsilon and section["rho"] is not None:
            budget = {name: getattr(settings, name) for name in ("epsilon", "delta", "releases")}
            budget["spent"] = epsilon_of(section["rho"], settings.delta)
        return section | {
            "leader_key": base64.b64encode(self._leader.public_key).decode(),
            "holds": turn.held.epoch,
            "noise": turn.held.noise,
            "budget": budget,
        }
