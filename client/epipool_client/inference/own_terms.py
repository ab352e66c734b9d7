"""How one person's likelihood depends on everything but shedding.

Scores are taken against an uninfected person, whose own slope is added as a constant.
"""

from dataclasses import dataclass

import numpy as np

from epipool_client.inference.beliefs import rate_multiples
from epipool_client.inference.logs import Logs
from epipool_models.curves import Floats
from epipool_models.layout import Layout

RATE_BLOCKS = ("background_rate", "seeding", "earlier_rate")


def _outcome(angle: Floats, happened: bool) -> tuple[Floats, Floats, Floats]:
    """The log chance of an event of probability `sin(angle) ** 2`, or of none, and its slopes."""
    if happened:
        return 2 * np.log(np.sin(angle)), 2 / np.tan(angle), -2 / np.sin(angle) ** 2
    return 2 * np.log(np.cos(angle)), -2 * np.tan(angle), -2 / np.cos(angle) ** 2


@dataclass
class OwnTerms:
    """`gradient` and `hessian` are what the moments of the scores leave out."""

    scores: dict[str, Floats]  # by block: broadcasts to (steps, incubation steps, 2, coordinates)
    escape: Floats  # (steps, rates): the score of escaping the environment on each step
    value: float
    gradient: Floats
    hessian: Floats


class _Builder:
    def __init__(
        self, layout: Layout, roots: dict[str, Floats], logs: Logs, belief: Floats
    ) -> None:
        self.layout, self.roots, self.logs, self.belief = layout, roots, logs, belief
        self.steps, delays, _ = belief.shape
        self.onset = np.add.outer(np.arange(self.steps), np.arange(delays))
        size = layout.dimension
        self.terms = OwnTerms(
            {}, np.zeros((self.steps, 3)), 0.0, np.zeros(size), np.zeros((size, size))
        )

    def _add(self, name: str, score: Floats | None, slope: float, bend: float) -> None:
        """Add to a block of one coordinate, given derivatives in its root."""
        block = self.layout.blocks[name]
        at = block.coordinates.start
        if score is not None:
            self.terms.scores[name] = self.terms.scores.get(name, 0) + score[..., None] / block.gain
        self.terms.gradient[at] += slope / block.gain
        self.terms.hessian[at, at] += bend / block.gain**2

    def _count(self, name: str, happened: bool, times: float) -> None:
        value, slope, bend = (x.item() * times for x in _outcome(self.roots[name], happened))
        self.terms.value += value
        self._add(name, None, slope, bend)

    def incubation(self) -> None:
        # The curve is its roots squared, made up to a sum of one with the present curve. That is
        # quadratic, so weak evidence, which is linear in the curve, is described exactly.
        block, root = self.layout.blocks["incubation"], self.roots["incubation"]
        mass = self.belief.sum(axis=(0, 2))
        scores = 2 * (block.basis / root[:, None] - root @ block.basis)
        self.terms.scores["incubation"] = scores[:, None]
        bend = 2 * (block.basis.T * (mass / root**2 - mass.sum())) @ block.basis
        self.terms.hessian[block.coordinates, block.coordinates] = bend - (scores.T * mass) @ scores

    def symptoms(self) -> None:
        evidence, angle = self.logs.evidence, self.roots["asymptomatic_share"]
        _, slopes, bends = np.hstack([_outcome(angle, False), _outcome(angle, True)])
        self._add("asymptomatic_share", slopes, 0, self.belief.sum(axis=(0, 1)) @ bends)

        reports = evidence.reported.sum()
        self._count("false_onset_rate", False, evidence.watched.sum() - reports)
        if reports:
            self._count("false_onset_rate", True, reports)
            # A true onset saves one false report, so its weight goes as one over the rate.
            log_rate, slope, bend = _outcome(self.roots["false_onset_rate"], True)
            true = evidence.reported[0] / np.exp(log_rate)
            share = np.append(true / np.maximum(true + 1 - evidence.watched[0], 1e-300), 0)
            explained = np.multiply.outer(share[np.minimum(self.onset, self.steps)], [1, 0])
            bends = explained * ((1 - explained) * slope**2 - bend)
            self._add("false_onset_rate", -explained * slope, 0, np.sum(self.belief * bends))

    def tests(self) -> None:
        events, spans = self.logs.events, dict(self.layout.tests)
        belief = self.belief.sum(axis=2)
        for step, index, positive in zip(
            events.test_step, events.test_kind, events.test_positive, strict=True
        ):
            kind = self.logs.test_kinds[index]
            span, curve, false = spans[kind], f"sensitivity.{kind}", f"false_positive_rate.{kind}"
            lag = step - self.onset - span.first_step
            covered = (lag >= 0) & (lag < span.steps) & (step > np.arange(self.steps)[:, None])
            lag = np.where(covered, lag, span.steps)
            mass = np.bincount(lag.ravel(), belief.ravel(), span.steps + 1)[:-1]
            block = self.layout.blocks[curve]
            _, slopes, bends = _outcome(self.roots[curve], positive)
            by_lag = np.vstack([block.basis * slopes[:, None], np.zeros(block.basis.shape[1])])
            self.terms.scores[curve] = self.terms.scores.get(curve, 0) + by_lag[lag][:, :, None]
            place = block.coordinates
            self.terms.hessian[place, place] += (block.basis.T * (mass * bends)) @ block.basis
            _, slope, bend = _outcome(self.roots[false], positive)
            self._count(false, positive, 1)
            self._add(false, -slope * covered[..., None], 0, -bend.item() * mass.sum())

    def environment(self, escaped: Floats) -> None:
        for column, (name, times) in enumerate(
            zip(RATE_BLOCKS, rate_multiples(self.logs)[:, 0], strict=True)
        ):
            _, slope, bend = _outcome(self.roots[name], False)
            self.terms.escape[:, column] = times * slope / self.layout.blocks[name].gain
            self._add(name, None, 0, bend.item() * (times @ escaped))


def own_terms(
    layout: Layout, roots: dict[str, Floats], logs: Logs, belief: Floats, escaped: Floats
) -> OwnTerms:
    """`belief` is `(steps, incubation steps, symptomatic or not)`; see also `shedding_terms`."""
    builder = _Builder(layout, roots, logs, belief)
    builder.incubation()
    if not logs.evidence.is_case[0]:
        builder.symptoms()
    builder.tests()
    builder.environment(escaped)
    return builder.terms
