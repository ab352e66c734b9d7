"""A town's phones, whose logs fill day by day while their messages stay in flight."""

from dataclasses import replace

import numpy as np

from epipool.crowd.exchange import Exchange
from epipool.crowd.network import connect
from epipool.simulation import Day, Disease, Meetings
from epipool.simulation.disease import SENSITIVITY_DAYS, SHEDDING_DAYS
from epipool.trial.design import Design, Mask, People
from epipool.trial.groups import GroupNews, homes_in
from epipool_client.advice.courses import courses_of
from epipool_client.advice.signs import Circle, Circumstances, Signs
from epipool_client.inference.beliefs import local_factors
from epipool_client.inference.groups import TransmissionMarginals, with_groups
from epipool_client.inference.jit import kernel
from epipool_client.inference.logs import Events, Integers, Log, TestResult
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import Local, weigh
from epipool_client.inference.tables import Tables, make_tables
from epipool_models.curves import Curves, Floats, TestCurve
from epipool_server.refit.refitter import quiet_multiple

_INCUBATION_COVERED = 0.998


def true_curves(disease: Disease, logged_onsets: float = 1.0) -> Curves:
    """The simulated disease as a phone would be told it, with its first kind of test alone."""
    days = int(disease.delay.quantile(np.array([_INCUBATION_COVERED]))[0]) + 2
    incubation, hazard, assay = disease.delay.daily(days), disease.hazard(), disease.tests[0]
    test = TestCurve(int(SENSITIVITY_DAYS[0]), assay.sensitivity(), assay.specificity)
    return Curves(
        incubation=incubation / incubation.sum(),
        asymptomatic_share=disease.asymptomatic_share,
        shedding_first_step=int(SHEDDING_DAYS[0]),
        shedding=-np.expm1(-hazard),
        asymptomatic_shedding=-np.expm1(-hazard * disease.asymptomatic_ratio),
        background_rate=disease.background_rate,
        false_onset_rate=disease.false_onset_rate * logged_onsets,
        logged_onsets=logged_onsets,
        tests={assay.kind: test},
        top_fifth_share=disease.top_fifth_share,
        seeding=disease.seeding,
        weight_exponent=disease.weight_exponent,
    )


@kernel
def _on_courses(
    events: Events, tables: Tables, local: Local, inbox: Inbox, rows: Integers, out: Floats
) -> None:
    for person in range(len(out)):
        weights = weigh(person, events, tables, local, inbox)
        for step in range(len(rows)):
            for delay in range(rows.shape[1]):
                for kind in range(tables.types):
                    state = delay * tables.types + kind
                    chance = weights.plus[step, state] - weights.minus[step, state]
                    out[person, rows[step, delay], kind] += max(chance, 0.0)


class TrialPhones:
    """The network is laid out once, with every meeting that would happen if nobody isolated.

    Each has weight zero, which is no meeting at all, until it has really happened.
    """

    def __init__(self, design: Design, seed: int, curves: Curves) -> None:
        self.design, self.curves = design, curves
        people, days = design.town.people, design.town.days
        unchecked = design.epidemic(seed)
        self.has_app = unchecked.has_app
        everyones = [unchecked.step().meetings for _ in range(days)]
        daily = [self._logged(met) for met in everyones]
        met = Meetings.joined(daily)
        step = np.repeat(np.arange(days), [len(each.a) for each in daily])
        own = [Log(days, watched=0.0, seeded=True)] * people
        network = connect(own, step, met.a, met.b, met.weight, met.known, homes_in(daily[0]))
        events = network.logs.events
        self._contact_owner = network.contact_other[network.contact_mirror]
        self._pair_owner = network.pair_other[network.pair_mirror]
        events.contact_weight[:], events.pair_weight[:] = 0, 0
        for clique in network.cliques:
            clique.contact[:] = 0
        # Isolation can leave part of a pair's meetings, so their weights are needed on their own.
        weights = np.union1d(network.logs.weights, met.weight)
        logs = replace(network.logs, weights=weights, test_kinds=(design.kind,))
        self.exchange = Exchange(replace(network, logs=logs), curves, design.threshold)
        self.exchange.use(curves, today=0)
        self.tables = make_tables(curves, logs)
        self._tests = np.empty((0, 3), dtype=np.int64)  # person, day and result
        self._news = GroupNews(self.exchange)

        met = Meetings.joined(everyones)
        preventable = met.weight * ~(met.at_home & design.at_home)
        ends = np.concatenate([met.a, met.b])
        known = np.bincount(ends, np.tile(preventable * met.known, 2), people) / days
        self.contact_rate: Floats = np.round(known + design.town.strangers, 1)

    @property
    def multiple(self) -> float:
        return self.exchange.quiet_multiple

    def _logged(self, met: Meetings) -> Meetings:
        return met.where(self.has_app[met.a] & self.has_app[met.b])

    def report(self, day: int, reported: Mask) -> None:
        own = self.exchange.logs.observations
        own.watched[:, day], own.reported[:, day] = 1, reported

    def record_tests(self, day: int, tested: People, positive: Mask) -> None:
        tests = np.vstack([self._tests, np.column_stack([tested, 0 * tested + day, positive])])
        self._tests = tests[np.argsort(tests[:, 0], kind="stable")]
        person, step, result = np.ascontiguousarray(self._tests.T)
        logs = self.exchange.logs
        events = logs.events._replace(
            test_start=np.searchsorted(person, np.arange(logs.people + 1)),
            test_step=step,
            test_kind=np.zeros_like(step),
            test_positive=result,
            test_laboratory=np.zeros_like(step),
        )
        self.exchange.logs = replace(logs, events=events)

    def sync(self, today: Day) -> None:
        """Log the day's meetings; then every phone reads, updates and publishes once."""
        network, logs, met = self.exchange.network, self.exchange.logs, self._logged(today.meetings)
        pairs = np.concatenate([met.a * logs.people + met.b, met.b * logs.people + met.a])
        pairs, merged = np.unique(pairs, return_inverse=True)
        summed = np.bincount(merged, np.tile(met.weight, 2), len(pairs))
        index = np.append(np.searchsorted(logs.weights, summed * (1 - 1e-12)), 0)
        pairs = np.append(pairs, logs.people**2)

        def weight(owner: People, other: People) -> Integers:
            wanted = owner * logs.people + other
            found = np.searchsorted(pairs, wanted)
            return np.where(pairs[found] == wanted, index[found], 0)

        rows = np.flatnonzero(logs.events.contact_step == today.day)
        owner, other = self._contact_owner[rows], network.contact_other[rows]
        logs.events.contact_weight[rows] = weight(owner, other)
        logs.events.pair_weight[:, today.day] = weight(self._pair_owner, network.pair_other)
        for members, contact, _ in network.cliques:
            contact[:, :, today.day] = weight(members[:, None], members)
        self.report(today.day, today.reported_onset)
        self.exchange.sweep()
        # As the server learns it from the phones' tallies.
        assumed, believed = self.exchange.quiet_forward.sum(axis=1)
        multiple = quiet_multiple(assumed / self.multiple, believed)
        self.exchange.use(self.curves, multiple, today.day + 1)
        self._news = GroupNews(self.exchange)

    def read(self, day: int) -> tuple[Floats, Inbox]:
        """`(people, courses, types)`: everyone's belief, and what they have read."""
        logs, inbox, _ = self.exchange.read(slice(0, self.design.town.people))
        inbox, courses = with_groups(inbox, self._news.factors), courses_of(self.curves)
        out = np.zeros((logs.people, len(courses.onset), courses.types))
        local = local_factors(logs, self.curves, inbox)
        _on_courses(logs.events, self.tables, local, inbox, courses.rows(day + 1), out)
        out[:, 0, -1] += np.maximum(1 - out.sum(axis=(1, 2)), 0)
        return out, inbox

    def phone(self, person: int, day: int, inbox: Inbox) -> tuple[Log, Inbox]:
        """One person's log up to `day`, and their part of everyone's `inbox`."""
        everyone, row, days = self.exchange.logs, slice(person, person + 1), slice(0, day + 1)
        logs, own = everyone.part(row), inbox.part(everyone, row)
        events, met = logs.events, logs.events.contact_weight > 0
        results = zip(events.test_step.tolist(), events.test_positive.tolist(), strict=True)
        log = Log(
            day + 1,
            contact_steps=events.contact_step[met],
            contact_weights=logs.weights[events.contact_weight[met]],
            pair_weights=logs.weights[events.pair_weight[:, days]],
            tests=[TestResult(step, self.design.kind, bool(result)) for step, result in results],
            reported=logs.observations.reported[0, days],
            seeded=True,
        )
        pairs = (own.pair_forward[:, days].copy(), own.pair_backward[:, days].copy())
        groups = (own.group_states[:, :, days].copy(), own.group_rest)
        return log, Inbox(own.forward[met], own.backward[met], *pairs, *groups)

    def _signs(self, person: int, day: int, until: int) -> Signs:
        onsets = np.flatnonzero(self.exchange.logs.observations.reported[person, : until + 1])
        tests = self._tests[(self._tests[:, 0] == person) & (self._tests[:, 1] <= until)].tolist()
        results = (TestResult(step - day, self.design.kind, bool(r)) for _, step, r in tests)
        return Signs.ordered((onsets - day).tolist(), results)

    def company(self, person: int, day: int) -> tuple[TransmissionMarginals, Circumstances]:
        """The others' signs are those of last night."""
        groups = self._news.groups[person]
        parts = [TransmissionMarginals(*(f[:, : day + 1] for f in each)) for *_, each in groups]
        circles = [
            Circle(home, [("", self._signs(other, day, day - 1)) for other in others])
            for home, others, _ in groups
        ]
        known = Circumstances(self._signs(person, day, day), circles)
        return TransmissionMarginals.joined(parts, day + 1), known
