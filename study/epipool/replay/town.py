"""The replay's people, each with a `Phone` at its default settings, used as an app would use it."""

import math
import random
from contextlib import ExitStack
from datetime import date, timedelta
from itertools import combinations

import numpy as np

from epipool.replay.diary import Diary, Meeting, Party
from epipool.replay.districts import Districts
from epipool_client import Phone, Risk
from epipool_models.curves import Floats
from epipool_server.clock import DAY_SECONDS
from epipool_server.local import LocalService

# A study's own dates may be day numbers, or older than any phone, so every replay begins here.
FIRST_DAY = 20_000

# The earliest hour at which yesterday's key can be published.
_SYNC_SECOND = 2 * 3600

_BATCHES_A_DAY = 4

# Close by, a quarter of an hour has a weight of 1.
_UNIT_SECONDS, _CLOSE_DECIBELS = 15 * 60, 50


class PhoneTown(ExitStack):
    """A context manager. Call `live` for each day in turn, and `sync` after it."""

    def __init__(self, diary: Diary, service: LocalService, seed: int, cells: int = 0) -> None:
        super().__init__()
        self._diary, self._service, self._seed = diary, service, seed
        self._phones: dict[int, Phone] = {}
        self._paired: set[frozenset[int]] = set()
        self._invitations: dict[str, list[bytes]] = {}
        for group in diary.groups:
            self._paired.update(map(frozenset, combinations(group.members, 2)))
        self._districts = Districts(diary, cells, seed) if cells else None
        self._parting_risks: dict[int, Risk] = {}
        self._day = 0
        self._set_time(0, 0)
        service.clock.set(self._now)

    def _set_time(self, day: int, second: int) -> None:
        self._now = (FIRST_DAY + day) * DAY_SECONDS + second

    def _install(self, person: int) -> None:
        service, source = self._service, random.Random(f"{self._seed} {person}")
        phone = Phone(
            None,
            service.url,
            service.signing_key,
            clock=lambda: self._now,
            random=source.randbytes,
            helper_key=service.helper_key,
        )
        self._phones[person] = self.enter_context(phone)
        self._locate(person)
        for number, group in enumerate(self._diary.groups):
            if person in group.members:
                self._join(person, str(number), group)

    def _locate(self, person: int) -> None:
        if self._districts:
            self._phones[person].set_cell(self._districts.cell(person, self._now % DAY_SECONDS))

    def _join(self, person: int, name: str, group: Party) -> None:
        """The first to have a phone starts the group, and adds those who never will."""
        groups = self._phones[person].groups
        if name in self._invitations:
            groups.join(name, self._invitations[name].pop())
        else:
            groups.start(name, home=group.home)
            self._invitations[name] = [groups.invite(name) for _ in group.members[1:]]
            for number, weight in enumerate(group.unlisted):
                groups.add_housemate(name, str(number), daily_weight=weight, watched=False)

    def _pair(self, a: int, b: int) -> None:
        first, second = self._phones[a].pair(str(b)), self._phones[b].pair(str(a))
        first.accept(second.offer)
        second.accept(first.offer)
        challenges = first.challenge(), second.challenge()
        first.finish(challenges[1])
        second.finish(challenges[0])

    def _meet(self, meeting: Meeting) -> None:
        if meeting.known and (pair := frozenset((meeting.a, meeting.b))) not in self._paired:
            self._pair(meeting.a, meeting.b)
            self._paired.add(pair)
        a, b = self._phones[meeting.a], self._phones[meeting.b]
        self._locate(meeting.a)
        self._locate(meeting.b)
        seconds = meeting.weight * _UNIT_SECONDS
        parts = math.ceil(seconds / DAY_SECONDS)  # no one sighting is longer than a day
        for listener, speaker in [(a, b), (b, a)] * parts:
            listener.record_sighting(speaker.broadcast(), seconds / parts, _CLOSE_DECIBELS)

    def live(self, day: int) -> None:
        """From the day's first second to the next morning's sync."""
        for person, followed in enumerate(self._diary.followed):
            # A phone that stayed on would take each further day as one with no symptoms.
            if day == followed.stop and person in self._phones:
                self._parting_risks[person] = self._phones.pop(person).risk()
        self._day, events = day, self._diary.days[day]
        self._set_time(day, _SYNC_SECOND)
        for person, followed in enumerate(self._diary.followed):
            if day == followed.start and followed:
                self._install(person)
        for meeting in events.meetings:
            self._set_time(day, max(meeting.second, _SYNC_SECOND))
            self._meet(meeting)
        self._set_time(day, DAY_SECONDS - 1)
        for person in events.onsets:
            self._phones[person].record_symptoms()
        for person, kind, positive in events.swabs:
            self._phones[person].record_test(kind, positive)
        self._set_time(day + 1, _SYNC_SECOND)
        self._service.clock.set(self._now)

    def sync(self) -> list[str]:
        """Returns the problems. Phones sync at all hours, so some read what others just wrote."""
        phones, problems = list(self._phones.values()), []
        for turn in range(_BATCHES_A_DAY):
            for phone in phones[turn::_BATCHES_A_DAY]:
                problems += phone.sync().problems
            self._service.seal_keys()
        return problems

    def beliefs(self) -> dict[int, Risk]:
        return self._parting_risks | {person: each.risk() for person, each in self._phones.items()}

    def risks(self) -> Floats:
        """Each person's chance of having been infected, by the last day that their phone saw."""
        risks = np.full(len(self._diary.followed), np.nan)
        for person, risk in self.beliefs().items():
            tomorrow = date(1970, 1, 1) + timedelta(FIRST_DAY + self._diary.followed[person].stop)
            risks[person] = risk.infected - risk.exposure.get(tomorrow, 0.0)
        return risks
