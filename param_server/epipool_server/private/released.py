"""From an epoch's released sum to the likelihood that the refit takes."""

import base64
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.findings import Finding, findings_in
from epipool_models.private.projection import TALLIES, Projection
from epipool_models.protocol import legacy
from epipool_models.quadratic.daily import DAILY
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema
from epipool_server.private.axes import is_spare
from epipool_server.refit.convergence import NO_NOISE, Noise

_AGGREGATORS = 2
_INFECTIONS = TALLIES.index("infections")
_SURE = 4.0  # SDs of noise, beyond which a sum is not taken for zero
_MOST_ABSENT = 0.1  # a judgement: some phones miss every epoch
_MOST_CLIPPED = 0.7  # posterior SDs; a 95% interval that is out by this much covers 89%


class Held(NamedTuple):
    """The epoch whose sum a publication rests on, and what later rounds must know of that sum.

    hidden: vectors, in base64, whose outer products add up to the curvature that noise hid.
    most_reports: in any epoch so far.
    schema: of the hidden vectors, unless the second release stored them.
    """

    epoch: int | None = None
    noise: Noise = NO_NOISE
    hidden: Sequence[str] = ()
    most_reports: int = 0
    schema: Schema | None = None

    @classmethod
    def from_json(cls, section: Mapping[str, Any]) -> "Held":
        daily_sd, causes, hidden, most_reports = section["noise"]
        noise = Noise(daily_sd, findings_in({"causes": causes, **section}))
        schema = section.get("noise_schema")
        return cls(
            section["holds"], noise, hidden, most_reports, schema and Schema.from_json(schema)
        )

    def to_json(self) -> dict[str, Any]:
        daily_sd, findings = self.noise
        return {
            "holds": self.epoch,
            "noise": [daily_sd, [*map(str, findings)], self.hidden, self.most_reports],
            "noise_schema": self.schema and self.schema.to_json(),
            "findings": [*map(asdict, findings)],
        }

    def hidden_in(self, layout: Layout) -> Floats | None:
        """`(vectors, the layout's coordinates)`."""
        if not self.hidden:
            return None
        vectors = np.array([np.frombuffer(base64.b64decode(each), "<f4") for each in self.hidden])
        schema = self.schema or legacy.schema_of_size(layout, vectors.shape[1])
        return np.asarray(schema.moved(vectors, layout.schema))


def _estimated(projection: Projection) -> np.ndarray:
    """The axes that are not spare. The first two are the incubation period's."""
    return np.asarray(~is_spare(projection.axes) | (np.arange(len(projection.gradient_limits)) < 2))


def _curvatures(
    projection: Projection, curvature: Floats, sd: float, infections: float
) -> tuple[Floats, Floats]:
    """That which noise alone cannot have made, and that with as much more as it may have hidden."""
    scale, floor = (
        np.outer(projection.curvature_limits, projection.curvature_limits),
        sd * (2 * len(curvature) ** 0.5 + 1),
    )
    sizes, directions = np.linalg.eigh(curvature / scale)
    known, lost = (
        directions * (sizes * (sizes >= floor)) @ directions.T,
        directions[:, sizes < floor],
    )
    # The axes were chosen for a curvature of 1 from each infection.
    unknown = (
        lost @ lost.T * np.sqrt(np.minimum(floor, infections / projection.curvature_limits**2))
    )
    return known * scale, (known + unknown @ unknown.T) * scale


def _root(projection: Projection, curvature: Floats) -> list[str]:
    sizes, directions = np.linalg.eigh(curvature)
    vectors = (directions * np.sqrt(np.maximum(sizes, 0))).T @ np.linalg.pinv(projection.axes)
    return [base64.b64encode(each.astype("<f4").tobytes()).decode() for each in vectors]


def _allowing_for_noise(
    projection: Projection, gradient: Floats, curvature: Floats, tallies: Floats
) -> tuple[tuple[Floats, Floats, Floats], Noise, list[str]]:
    """With noise of variance S on its gradient, a curvature P is worth P (P + S)^-1 P."""
    gradient_sd, curvature_sd, tally_sd = np.multiply(projection.noise, math.sqrt(_AGGREGATORS))
    undated = np.arange(len(tallies)) < len(TALLIES)
    lost = undated & (
        tallies < _SURE * tally_sd * projection.limits[projection.groups[2]][: len(tallies)]
    )
    followed = tallies[len(TALLIES) :: len(DAILY)]
    few = followed < _SURE * 2 * tally_sd * projection.limits[projection.groups[2]][len(TALLIES)]
    lost[~undated] = np.repeat(few, len(DAILY))
    tallies, variances = tallies * ~lost, (gradient_sd * projection.gradient_limits) ** 2
    known, most = _curvatures(projection, curvature, curvature_sd, tallies[_INFECTIONS])
    kept = np.linalg.solve(known + np.diag(variances), known).T
    # Beyond the incubation period's, an axis counts only if the pool bears on it.
    bears = (
        np.diag(curvature) > _SURE * curvature_sd * projection.curvature_limits**2
    ) & _estimated(projection)
    bears[:2] = True
    findings = [
        Finding(
            "privacy_noise",
            "The noise that protects privacy is larger than the evidence.",
            "Wait for more infections, or use a larger --epsilon or fewer --releases.",
        )
    ] * bool(np.any(bears & (variances > np.diag(known))))
    noise = Noise(float(tally_sd), findings)
    return (kept @ gradient, kept @ known, tallies), noise, _root(projection, most - kept @ known)


def _across_the_axes(projection: Projection, along: Likelihood) -> Likelihood:
    """A curvature for the shapes of incubation that no axis has.

    Left flat, a curve that shares no delay with this one would seem to fit as well as it does. A
    case's own curvature in such a shape is half of that in a shape which it measures.
    """
    at = projection.schema.slices()["incubation"]
    known, sizes, _ = np.linalg.svd(np.column_stack([projection.axes[at], projection.point[at]]))
    unknown = known[:, np.sum(sizes > 1e-5 * sizes[0]) :]
    hessian = np.zeros((len(projection.point),) * 2)
    measured = max(np.linalg.eigvalsh(along.precision[at, at])[-1], 0)
    hessian[at, at] = -measured / 2 * unknown @ unknown.T
    return Likelihood.expanded(
        projection.schema, projection.point, 0.0, np.zeros(len(hessian)), hessian
    )


def _clipping_findings(projection: Projection, total: np.ndarray) -> Iterator[Finding]:
    """An axis is an SD times the root of the infections, so that root is a gradient of one SD."""
    infections = projection.parts(total)[2][_INFECTIONS]
    clipped = np.abs(projection.clipped(total)) * _estimated(projection)
    moved = clipped.max() / math.sqrt(max(infections, 1))
    if moved > _MOST_CLIPPED:
        yield Finding(
            "clipped",
            f"The limit on what a phone may report has moved an estimate by about {moved:.1f} SD.",
            "If that lasts, raise --snapshot-bound, which gives hostile devices more room too.",
        )


def _absence_findings(reports: int, most: int) -> Iterator[Finding]:
    """A phone that stops takes all its evidence with it, and nothing shows who has stopped."""
    if (absent := 1 - reports / most) > _MOST_ABSENT:
        yield Finding(
            "phones_missing",
            f"{absent:.0%} fewer phones reported than in an earlier epoch, which biases the "
            "estimates if the ill or the well stopped more often.",
            "Find out why they stopped, and keep each epoch open for longer.",
        )


def _reporting_findings(projection: Projection, infections: float, contact: float) -> list[Finding]:
    """A snapshot has no room for the check of fit, which would tell whether users are ideal."""
    habit = projection.schema.slices().get("logging.onsets", slice(0))
    return [
        Finding(
            "reporting_unchecked",
            "This pool takes every onset and result to be logged, and cannot check that. If they "
            "are not, the asymptomatic share and the sensitivity of tests are overstated.",
            "Unless a protocol ensures it, set reporting = 'self' in the model file.",
            blocking=False,
        )
    ] * bool(infections >= 1 and contact >= 1 and not projection.axes[habit].any())


def likelihood_of(
    projection: Projection, total: np.ndarray, reports: int, earlier: Held
) -> tuple[Likelihood, Held]:
    """From the `total` of that many snapshots. `earlier` is of the last sum that was released."""
    parts, hidden = projection.parts(total), list[str]()
    noise = Noise(0.0, [*_clipping_findings(projection, total)])
    if projection.noise:
        parts, noise, hidden = _allowing_for_noise(projection, *parts)
    along, most = projection.likelihood(*parts, reports), max(reports, earlier.most_reports)
    unchecked = _reporting_findings(projection, *map(along.tally, ("infections", "contact_weight")))
    noise = noise._replace(
        findings=[*noise.findings, *_absence_findings(reports, most), *unchecked]
    )
    held = Held(projection.epoch, noise, hidden, most, projection.schema)
    return along + _across_the_axes(projection, along), held
