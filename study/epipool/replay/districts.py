"""Invented whereabouts for a replay. Meetings stay as they are, so many cross a boundary."""

import numpy as np

from epipool.replay.diary import Diary

_COMMUTERS = 1 / 3
_WORKING_SECONDS = range(9 * 3600, 17 * 3600)


class Districts:
    def __init__(self, diary: Diary, cells: int, seed: int) -> None:
        rng, people = np.random.default_rng([seed, cells]), len(diary.followed)
        self._home = rng.integers(cells, size=people)
        for group in diary.groups:
            if group.home:
                self._home[group.members] = self._home[group.members[0]]
        commutes = rng.random(people) < _COMMUTERS
        self._work = np.where(commutes, rng.integers(cells, size=people), self._home)

    def cell(self, person: int, second: int) -> int:
        return int((self._work if second in _WORKING_SECONDS else self._home)[person])
