"""A whole study's exact likelihood. Records that are alike are worked out once."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from epipool.exact import cases, pairs
from epipool.exact.sparse_likelihood import SparseLikelihood, as_chances, in_values
from epipool.exact.windows import OPEN, STEADY, Ascertainment
from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

_RECORDS_IN_A_PART = 2000
_PAIR = -1  # in place of the number of a history of tests
_DIGITS = 9  # of a day: what is left of rounding must not tell two records apart


def _is_pair(times: Floats) -> np.ndarray:
    return np.asarray(np.isfinite(times[:, 7:]).any(axis=1))


def _from_a_near_origin(study: Study, layout: Layout) -> tuple[Floats, Floats]:
    """Each row's times, counted from a step near its onset; and that origin."""
    people, step = study.people, layout.step
    times, reach = cases.times_of(people), layout.incubation_steps
    if people.infector_exposure is not None and people.infector_onset is not None:
        windows = np.hstack([people.infector_exposure, people.infector_onset])
        times = np.hstack([times, np.where(np.isnan(windows), OPEN * 2, windows)])
        reach += layout.shedding.first_step + layout.shedding.steps
    first_test = np.full(len(times), np.inf)
    np.minimum.at(first_test, study.tests.person, study.tests.time)
    origin = np.zeros(len(times))
    for time in (first_test, *times[:, [0, 1, 3, 2]].T):
        origin = np.where(np.isfinite(time), np.floor(time / step) * step, origin)
    latest_cause = np.where(_is_pair(times), times[:, -1], times[:, 1])
    times[times[:, 4] >= latest_cause + reach * step, 4] = np.inf
    return np.round(times - origin[:, None], _DIGITS), origin


class ExactLikelihood:
    """`times` and `counts` are of the distinct records, and `record_of` gives each row's."""

    def __init__(self, study: Study, layout: Layout, ascertainment: Ascertainment = STEADY) -> None:
        self.layout, self.ascertainment, tests = layout, ascertainment, study.tests
        times, origin = _from_a_near_origin(study, layout)
        taken: dict[int, list[cases.Result]] = {}
        when = np.round(tests.time - origin[tests.person], _DIGITS).tolist()
        for person, time, kind, positive in zip(
            tests.person.tolist(), when, tests.kind, tests.positive.tolist(), strict=True
        ):
            taken.setdefault(person, []).append((time, kind, positive))
        histories: dict[tuple[cases.Result, ...], int] = {(): 0}
        history = np.where(_is_pair(times), _PAIR, 0.0)
        for person, results in taken.items():
            history[person] = histories.setdefault(tuple(sorted(results)), len(histories))
        distinct, self.record_of = np.unique(
            np.column_stack([history, times]), axis=0, return_inverse=True
        )
        self.times, listed = distinct[:, 1:], list(histories)
        self.counts = np.bincount(self.record_of, study.people.counts).astype(float)

        shapes = np.searchsorted(distinct[:, 0], [0, 1]).tolist()
        edges = sorted({*range(0, len(distinct), _RECORDS_IN_A_PART), *shapes, len(distinct)})
        self.parts: list[tuple[slice, SparseLikelihood]] = []
        for rows in map(slice, edges, edges[1:]):
            if rows.start < shapes[0]:
                part = pairs.transmissions(self.times[rows], layout, ascertainment)
            elif rows.start < shapes[1]:
                part = cases.untested(self.times[rows, :5], layout, ascertainment)
            else:
                own = [listed[int(number)] for number in distinct[rows, 0]]
                part = cases.tested(self.times[rows, :5], own, layout, ascertainment)
            self.parts.append((rows, part))

    @cached_property
    def blocks(self) -> list[str]:
        """Those that any record depends on."""
        used = np.zeros(self.layout.value_count + 1, np.bool_)
        for _, part in self.parts:
            used[part.forms.indices] = True
        return [name for name, block in self.layout.blocks.items() if used[block.values].any()]

    @property
    def work(self) -> int:
        """Roughly, the logarithms that one draw takes."""
        return sum(sum(part.products.shape) + part.sums.shape[0] for _, part in self.parts)

    def impossible(self) -> Iterator[int]:
        """The rows that no disease could give on this layout."""
        anything = np.full((1, self.layout.value_count), 0.5)
        yield from np.flatnonzero(self.pointwise(anything)[0, self.record_of] < -690).tolist()

    def pointwise(self, values: Floats) -> Floats:
        """`(draws, distinct records)` log-likelihoods."""
        chances = as_chances(self.layout, values)
        return np.vstack([np.hstack(list(part.pointwise(chances))) for _, part in self.parts]).T

    def log_likelihood(self, values: Floats) -> Floats:
        """Of the whole study, at each row of `values`. Phones' vectors would add up to this."""
        chances, total = as_chances(self.layout, values), np.zeros(len(values))
        for rows, part in self.parts:
            total += np.hstack([self.counts[rows] @ some for some in part.pointwise(chances)])
        return total

    def with_gradient(self, values: Floats) -> tuple[float, Floats]:
        chances = as_chances(self.layout, values)
        found = [part.with_gradient(chances, self.counts[rows]) for rows, part in self.parts]
        gradient = np.sum([derivative for _, derivative in found], axis=0)[:-1]
        return sum(height for height, _ in found), in_values(self.layout, values, gradient)
