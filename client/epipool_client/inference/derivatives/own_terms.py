"""How the likelihood of someone with no contacts depends on the curves."""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.beliefs import rate_multiples
from epipool_client.inference.derivatives.own_scores import OwnMoments, own_moments
from epipool_client.inference.logs import Logs
from epipool_client.inference.recursions import Weights
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import SENSITIVITY_COORDINATES, Layout

RATE_BLOCKS = ("background_rate", "seeding", "earlier_rate")


def outcomes_of(angle: Floats, gain: float) -> Floats:
    """For an event of chance `sin(angle) ** 2`: its log chance, and two slopes in its coordinate.

    The result is `(those three, it did not happen or did, angles)`.
    """
    sine, cosine = np.sin(angle), np.cos(angle)
    value = 2 * np.log([cosine, sine])
    slope = 2 * np.array([-sine / cosine, cosine / sine]) / gain
    return np.array([value, slope, -2 / (np.array([cosine, sine]) * gain) ** 2])


class Constants(NamedTuple):
    """What the moments of the scores leave out: an uninfected person's terms, and every bend."""

    value: float
    gradient: Floats
    hessian: Floats
    escape: Floats  # (steps, rates): the score of escaping the environment on each step


class OwnTerms:
    """The scores at one set of curves. `embedding` takes `OwnMoments` rows to coordinates."""

    def __init__(self, layout: Layout, values: Floats, kinds: tuple[str, ...]) -> None:
        self._layout, self._kinds, blocks = layout, kinds, layout.blocks
        roots = layout.split(layout.roots(values))
        self._outcomes = {
            name: outcomes_of(roots[name], block.gain).squeeze()
            for name, block in blocks.items()
            if block.arcsine and not name.startswith("sensitivity.")
        }
        self._at = {name: block.coordinates.start for name, block in blocks.items()}

        # The curve is its roots squared, made up to a sum of one with the present curve. That is
        # quadratic, so weak evidence, which is linear in the curve, is described exactly.
        basis, self._root = blocks["incubation"].basis, roots["incubation"]
        self._incubation = 2 * (basis / self._root[:, None] - self._root @ basis).T
        share = np.tile(self._outcomes["asymptomatic_share"][1], len(basis))
        self._fixed = np.vstack([np.repeat(self._incubation, 2, axis=1), share])
        self._fixed_for_a_case = np.vstack([self._fixed[:-1], 0 * share])

        every = np.eye(layout.dimension)
        named = ("incubation", "asymptomatic_share", "false_onset_rate")
        rows = [every[blocks[name].coordinates] for name in named]
        lags = max((len(roots[f"sensitivity.{kind}"]) for kind in kinds), default=0)
        self._by_test = np.zeros((len(kinds), 2, SENSITIVITY_COORDINATES + 1, 2 * lags))
        self._test_bends = []
        for table, kind in zip(self._by_test, kinds, strict=True):
            block, false = blocks[f"sensitivity.{kind}"], f"false_positive_rate.{kind}"
            _, slopes, bends = outcomes_of(roots[f"sensitivity.{kind}"], block.gain)
            steps, size = block.basis.shape
            table[:, :size, : 2 * steps] = np.repeat(
                (slopes[:, None] * block.basis.T)[..., ::-1], 2, axis=2
            )
            table[:, -1, : 2 * steps] = -self._outcomes[false][1][:, None]
            self._test_bends.append(bends)
            unused = np.zeros((SENSITIVITY_COORDINATES - size, layout.dimension))
            rows += [every[block.coordinates], unused, every[blocks[false].coordinates]]
        self.embedding = np.vstack(rows)

    def _explained(self, logs: Logs) -> Floats:
        """An onset vector: the chance that a true onset then is what was reported."""
        explained = np.zeros((logs.steps + len(self._root), 2))
        observations = logs.observations
        if not observations.is_case[0]:
            true = observations.reported[0] / np.exp(self._outcomes["false_onset_rate"][0, 1])
            explained[: logs.steps, 0] = true / np.maximum(
                true + 1 - observations.watched[0], 1e-300
            )
        return explained.ravel()

    def moments(self, logs: Logs, tables: Tables, weights: Weights) -> OwnMoments:
        # A true onset saves one false report, so its weight goes as one over that rate.
        by_onset = -self._outcomes["false_onset_rate"][1, 1] * self._explained(logs)
        fixed = self._fixed_for_a_case if logs.observations.is_case[0] else self._fixed
        return own_moments(weights, logs.events, tables, fixed, by_onset, self._by_test)

    def constants(self, logs: Logs, moments: OwnMoments, escaped: Floats) -> Constants:
        """`escaped[t]` is the signed weight of the states that include escaping step `t`."""
        blocks, observations, events = self._layout.blocks, logs.observations, logs.events
        size, outcomes = self._layout.dimension, self._outcomes
        hessian, sums = np.zeros((size, size)), np.zeros((3, size))  # value, slope and bend
        by_state = moments.belief.sum(axis=0).reshape(-1, 2)

        mass, basis, at = (
            by_state.sum(axis=1),
            blocks["incubation"].basis,
            blocks["incubation"].coordinates,
        )
        hessian[at, at] = 2 * (basis.T * (mass / self._root**2 - mass.sum())) @ basis
        hessian[at, at] -= (self._incubation * mass) @ self._incubation.T

        if not observations.is_case[0]:
            sums[2, self._at["asymptomatic_share"]] = (
                by_state.sum(axis=0) @ outcomes["asymptomatic_share"][2]
            )
            reports, false = observations.reported.sum(), outcomes["false_onset_rate"]
            sums[:, self._at["false_onset_rate"]] = false @ [
                observations.watched.sum() - reports,
                reports,
            ]
            if reports:
                onset = np.add.outer(2 * np.arange(logs.steps), np.arange(by_state.size))
                explained = self._explained(logs)[onset]
                bends = explained * ((1 - explained) * false[1, 1] ** 2 - false[2, 1])
                sums[2, self._at["false_onset_rate"]] += np.sum(moments.belief * bends)

        for index in set(events.test_kind.tolist()):
            kind = self._kinds[index]
            block, name = blocks[f"sensitivity.{kind}"], f"false_positive_rate.{kind}"
            tested = moments.tested[index, :, : 2 * len(block.basis)][:, ::-1]
            tested = tested[:, ::2] + tested[:, 1::2]
            bends = np.sum(tested * self._test_bends[index], axis=0)
            hessian[block.coordinates, block.coordinates] = (block.basis.T * bends) @ block.basis
            results = np.bincount(events.test_positive[events.test_kind == index], minlength=2)
            sums[:, self._at[name]] = outcomes[name] @ results
            sums[2, self._at[name]] -= outcomes[name][2] @ tested.sum(axis=1)

        times = rate_multiples(logs)[:, 0]
        _, slopes, bends = np.array([outcomes[name][:, 0] for name in RATE_BLOCKS]).T
        sums[2, [self._at[name] for name in RATE_BLOCKS]] = bends * (times @ escaped)
        return Constants(
            float(sums[0].sum()), sums[1], hessian + np.diag(sums[2]), times.T * slopes
        )
