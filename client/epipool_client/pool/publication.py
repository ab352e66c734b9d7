"""One publication, made ready for a phone's use."""

from dataclasses import replace
from functools import cached_property

from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.formats.payload import check_fits
from epipool_client.inference.derivatives.message import Assembler
from epipool_client.inference.generic_test import with_generic_test
from epipool_models.admissible import Bound
from epipool_models.errors import FormatError
from epipool_models.protocol.publication import DEFAULT_REGION, Publication
from epipool_models.quadratic.leave_one_out import LeaveOneOut
from epipool_models.quadratic.likelihood import Likelihood

_LIMITS = ("key_days", "keys_per_request")


def shared_curves_of(publication: Publication) -> SharedCurves:
    curves = with_generic_test(publication.layout.curves(publication.expansion))
    return SharedCurves(
        curves,
        publication.round,
        publication.threshold,
        publication.quiet_multiple,
        force=publication.pressure,
        day=publication.day,
    )


def check_usable(publication: Publication) -> None:
    layout = publication.layout
    if layout.step != 1:
        raise FormatError(
            f"phones need a model with a time step of one day, and this one's is {layout.step:g}"
        )
    try:
        check_fits(layout.shedding.steps, shared_curves_of(publication).types)
    except ValueError as error:
        raise FormatError(str(error)) from None
    for name in _LIMITS:
        if not isinstance(limit := publication.limits.get(name), int) or limit < 1:
            raise FormatError(f"the publication's limit {name} is {limit!r}")


class HeldPublication:
    """Phones exchange and expand at `shared`. Risk and advice use `divided`."""

    def __init__(self, body: bytes, publication: Publication, draws: bytes) -> None:
        """Raises FormatError unless `draws` are the publication's."""
        self.body, self.publication = body, publication
        self.draws = publication.read_draws(draws)
        self.shared = shared_curves_of(self.publication)
        self._divided: tuple[Likelihood, SharedCurves] | None = None

    def divided(self, share: Likelihood) -> SharedCurves:
        """With the posterior mean of everyone else's evidence. Advice caches by the object."""
        if self._divided is None or self._divided[0] != share:
            mean = self.publication.mean
            if share:
                mean = LeaveOneOut(
                    self.publication.layout, self.publication.mean, self.draws
                ).mean_without(share)
            curves = with_generic_test(self.publication.layout.curves(mean))
            self._divided = share, replace(self.shared, curves=curves)
        return self._divided[1]

    @cached_property
    def _bound(self) -> Bound | None:
        return Bound.of(self.publication, self.draws)

    @cached_property
    def assembler(self) -> Assembler:
        held = self.publication
        return Assembler(held.layout, held.expansion, self.shared.types, held.accepted)

    def admissible(self, change: Likelihood) -> Likelihood:
        return self._bound.fit(change) if self._bound else change

    def background(self, region: str) -> float:
        regions = self.publication.regions
        return regions.get(region, regions.get(DEFAULT_REGION, 1.0))
