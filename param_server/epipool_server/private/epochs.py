"""What a private pool's publication says of its epochs."""

import base64

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_models.private.frame import Frame
from epipool_models.protocol.publication import Publication
from epipool_server.private.framing import axes_for, bin_edges
from epipool_server.private.noise import noise_for
from epipool_server.refit.convergence import Noise
from epipool_server.settings import Settings

# Only a pool that opened in the middle of an outbreak learns these.
_OF_A_STUDY = {"seeding", "earlier_rate"}


def blocks_of(model: Model, settings: Settings) -> set[str]:
    known = set(model.layout.blocks)
    named = {name.strip() for name in settings.snapshot_curves.split(",")} - {""}
    if unknown := named - known:
        raise ModelError(f"--snapshot-curves has {min(unknown)!r}; the model has {sorted(known)}")
    return named or known - (_OF_A_STUDY if model.opening_day is None else set())


def next_frame(
    model: Model,
    publication: Publication,
    draws: Floats,
    settings: Settings,
    opened: int,
    held: Noise,
) -> Frame:
    """An epoch has the number of the round that opens it. `opened` have come before.

    Give it all the draws: any error in their covariance lets a push on one axis move another's key.
    """
    hidden = [np.frombuffer(base64.b64decode(each), "<f4") for each in held.hidden]
    noise, from_day = tuple[float, ...](), publication.day
    if settings.epsilon:
        shares = settings.release_growth ** np.arange(settings.releases)
        noise = noise_for(settings.epsilon, settings.delta, float(shares[opened] / shares.sum()))
        from_day += settings.release_days
    axes, slopes, bends = axes_for(
        model,
        publication.expansion,
        draws,
        publication.report["evidence"]["infections"],
        blocks_of(model, settings),
        noisy=bool(noise),
        hidden=np.array(hidden, dtype=float) if hidden else None,
    )
    frame = Frame(
        publication.pool,
        publication.round,
        model.layout.coordinates(publication.expansion),
        axes,
        slopes * settings.snapshot_bound,
        bends * settings.snapshot_bound,
        bin_edges(from_day + 1, settings.snapshot_days),
        from_day,
        settings.min_batch,
        noise,
    )
    return Frame.from_json(frame.to_json())  # rounded as phones will have it
