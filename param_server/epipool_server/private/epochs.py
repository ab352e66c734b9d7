"""What a private pool's publication says of its epochs."""

from dataclasses import replace

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_models.private.projection import Projection
from epipool_models.protocol import legacy
from epipool_models.protocol.publication import Publication
from epipool_server.private.axes import axes_for, bin_edges
from epipool_server.private.noise import noise_of_epoch
from epipool_server.private.released import Held
from epipool_server.settings import Settings

# Only a pool that opened in the middle of an outbreak learns these.
_OF_A_STUDY = {"seeding", "earlier_rate"}


def with_private_defaults(model: Model) -> Model:
    """Released phones cannot send a snapshot with habits, so those must be asked for."""
    return replace(model, reporting=model.stated_reporting or "complete")


def blocks_of(model: Model, settings: Settings) -> set[str]:
    known = set(model.layout.blocks)
    named = {name.strip() for name in settings.snapshot_curves.split(",")} - {""}
    if unknown := named - known:
        raise ModelError(f"--snapshot-curves has {min(unknown)!r}; the model has {sorted(known)}")
    if model.reporting == "complete":
        known -= model.habits.keys()
    return named or known - (_OF_A_STUDY if model.opening_day is None else set())


def next_projection(
    model: Model,
    publication: Publication,
    draws: Floats,
    settings: Settings,
    opened: int,
    held: Held,
) -> Projection:
    """An epoch has the number of the round that opens it. `opened` have come before.

    Give it all the draws: any error in their covariance lets a push on one axis move another's key.
    """
    layout, released = model.layout, legacy.schema(model.layout, legacy.LAST_VERSION)
    schema = released.union(layout.schema)
    noise, from_day = tuple[float, ...](), publication.day
    if settings.epsilon:
        noise = noise_of_epoch(settings, opened)
        from_day += settings.release_days - settings.collection_days
    blocks = blocks_of(model, settings)
    version = 2 if model.reporting != "complete" and blocks & model.habits.keys() else 1
    axes, gradient_limits, curvature_limits = axes_for(
        model,
        publication.expansion,
        draws,
        publication.report["evidence"]["infections"],
        blocks,
        noisy=bool(noise),
        hidden=held.hidden_in(layout),
        version=version,
    )
    projection = Projection(
        publication.pool,
        publication.round,
        layout.schema.moved(layout.coordinates(publication.expansion), schema),
        layout.schema.moved(axes.T, schema).T,
        gradient_limits * settings.snapshot_bound,
        curvature_limits * settings.snapshot_bound,
        bin_edges(from_day + max(settings.collection_days, 1), settings.snapshot_days),
        from_day,
        settings.min_batch,
        noise,
        schema,
        schema.dimension - released.dimension,
        version,
    )
    return Projection.from_json(projection.to_json())  # rounded as phones will have it
