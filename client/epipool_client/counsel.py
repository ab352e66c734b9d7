"""A phone's risk and advice, for its owner or a housemate, in the owner's own days."""

import math
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from epipool_client.advice import Advice, advise, words
from epipool_client.advice.decide import with_sentences
from epipool_client.advice.signs import Circle, Circumstances, Signs
from epipool_client.beliefs import members, repeats
from epipool_client.beliefs.local_graph import LocalGraph, build_graph
from epipool_client.beliefs.risk import Risk, assess
from epipool_client.beliefs.solved_groups import SolvedGroup, apart_on
from epipool_client.device import Device, active
from epipool_client.errors import PhoneError
from epipool_client.formats.daily_keys import DAY_SECONDS, date_of, day_of
from epipool_client.inference.generic_test import GENERIC
from epipool_client.inference.logs import TestResult
from epipool_client.log.checks import shift_of
from epipool_client.log.state import Entry, Onset, PastInfection, Status, Test
from epipool_client.pool import ledger
from epipool_models.costs import Costs
from epipool_models.rules import Rules

_STALE_SECONDS = 2 * DAY_SECONDS


class Counsel:
    """Make it with the device's lock held. It then reads nothing more of the device."""

    def __init__(self, device: Device) -> None:
        state, self._zone, self._now = active(device.state), device.zone, device.now()
        self._publication = publication = device.held.publication
        if "private" in publication.report:
            shared = device.held.divided(ledger.snapshot_share(state.snapshots, publication))
        else:
            shared = device.held.divided(ledger.share(state.account, publication))
        self._context, self._entries = device.context(self._now), list(state.entries.values())
        self.graph = build_graph(state, shared, self._context)
        self.confirmed = repeats.confirmed(self.graph, state.mail)
        self._today, self._synced = self._own_day(self._now), state.whereabouts.synced_at
        if self._synced is None and state.mail.caught_up:  # under an earlier release
            self._synced = min((state.mail.caught_up[0] + 0.5) * DAY_SECONDS, self._now)

    def _own_day(self, seconds: float) -> int:
        return day_of(seconds) + shift_of(seconds, self._zone)

    @property
    def _updated(self) -> datetime | None:
        return None if self._synced is None else datetime.fromtimestamp(self._synced, self._zone)

    def _of(self, who: str | None) -> list[Entry]:
        return [entry for entry in self._entries if getattr(entry, "who", None) == who]

    def _kinds(self, who: str | None, days: float = math.inf) -> dict[str, str | None]:
        """What each kind of test recorded in the last so many days counts as."""
        tests = (entry for entry in self._of(who) if isinstance(entry, Test))
        names = {test.kind for test in tests if self._context.today - test.day < days}
        return {
            name: self._context.kind_of(name, self.graph.shared.curves) for name in sorted(names)
        }

    def _signs(self, entries: Iterable[Entry], today: int) -> Signs:
        onsets, results, said = [], [], {"still_ill": list[int](), "recovered": list[int]()}
        for entry in entries:
            day = min(entry.day + getattr(entry, "shift", 0) - today, 0)
            if isinstance(entry, Onset):
                onsets.append(day)
            elif isinstance(entry, Status) and entry.state in said:
                said[entry.state].append(day)
            elif isinstance(entry, PastInfection):
                results.append(TestResult(day, "pcr", True))
            elif isinstance(entry, Test):
                curves = self.graph.shared.curves
                kind = (
                    GENERIC if entry.kind == GENERIC else self._context.kind_of(entry.kind, curves)
                )
                results += [] if kind is None else [TestResult(day, kind, entry.positive)]
        return Signs.ordered(onsets, results, *said.values())

    def _circle(self, solved: SolvedGroup, member: int) -> Circle:
        """Other phones tell their signs in UTC days."""
        roster, today = solved.roster, self._context.today
        names = {row: name for name, row in roster.housemates.items()}
        everyone = [("", self._signs(self._of(None), self._today))]
        for row, (signs, number) in enumerate(roster.signs, 1):
            if name := names.get(row, ""):
                everyone.append((name, self._signs(self._of(name), self._today)))
            else:
                told = members.entries_of(signs, number, self.graph.shared)
                everyone.append(("", self._signs(told, today)))
        return Circle(roster.home, everyone[:member] + everyone[member + 1 :])

    def _days_ago(self, graph: LocalGraph) -> list[tuple[int, int]]:
        """Each UTC day's meetings go by the likeliest to have infected."""
        order = np.argsort(graph.inbox.forward).tolist()
        meetings = (graph.contacts[row].sightings[0] for row in order)
        return [
            (graph.today - s.day, max(self._today - self._own_day(s.time), 0)) for s in meetings
        ]

    def risk(self) -> Risk:
        found = assess(self.graph, self.confirmed, self._kinds(None))
        ahead = timedelta(self._today - self._context.today)
        times = {s.id: s.time for contact in self.graph.contacts for s in contact.sightings}
        transmissions = (
            replace(each, date=date_of(self._own_day(times[each.sightings[0]])))
            if each.sightings
            else replace(each, date=each.date + ahead)
            for each in found.transmissions
        )
        return replace(
            found,
            exposure={day + ahead: chance for day, chance in found.exposure.items()},
            infectiousness={day + ahead: chance for day, chance in found.infectiousness.items()},
            transmissions=tuple(sorted(transmissions, key=lambda each: each.date)),
            updated=self._updated,
        )

    def advice(self, contact_rate: float | None, who: str | None) -> Advice:
        graph, publication = repeats.bundle(self.graph, self.confirmed), self._publication
        log, inbox, marginals = graph.log, graph.inbox, graph.marginals
        circles, days_ago = (
            [self._circle(each, 0) for each in graph.solved_groups],
            self._days_ago(graph),
        )
        if who is not None:
            home = next((g for g in graph.solved_groups if who in g.roster.housemates), None)
            if home is None:
                raise PhoneError(f"no housemate is called {who!r}")
            row = home.roster.housemates[who]
            log, marginals = home.roster.others[row - 1], home.marginals_of(row)
            inbox = home.inbox.part(home.logs, slice(row, row + 1))
            circles, days_ago = [self._circle(home, row)], []
        people = {getattr(entry, "who", None) for entry in self._entries}
        apart = any(apart_on(self._entries, each, np.array([graph.today]))[0] for each in people)
        rules = Rules.from_json(publication.rules, ignore_unknown=True)
        advice = advise(
            graph.shared.curves,
            Costs.from_json(publication.costs, ignore_unknown=True),
            log,
            inbox,
            contact_rate=contact_rate,
            rules=rules,
            quiet_multiple=publication.quiet_multiple,
            company=marginals,
            known=Circumstances(self._signs(self._of(who), self._today), circles, apart, days_ago),
        )
        stale = self._synced is not None and self._now - self._synced > _STALE_SECONDS
        since = self._today - self._own_day(self._synced) if stale and self._synced else None
        about_kinds = words.about_kinds(self._kinds(who, words.RECENT_DAYS), rules.disease)
        advice = with_sentences(advice, about_kinds, words.preamble(since, who))
        return replace(advice, updated=self._updated)
