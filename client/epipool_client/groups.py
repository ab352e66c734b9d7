"""Households and other groups, as an app sees them (docs/apps.md)."""

import math
from typing import NamedTuple

from epipool_client.contacts import groups
from epipool_client.device import Device, active
from epipool_client.errors import PhoneError
from epipool_client.formats.bulletins import SEATS, SECRET_BYTES, Dependant, Invitation
from epipool_client.formats.daily_keys import day_of
from epipool_client.formats.letters import LETTER_DAYS
from epipool_client.log import checks
from epipool_client.log.state import GroupRecord, State
from epipool_models.errors import FormatError

# A judgement: two hours close by.
_DAILY_WEIGHT = 8.0
_MOST_GROUPS = 3
_MOST_NUMBER = 254


class Members(NamedTuple):
    """phones: the other phones that this one has heard from.
    housemates: the names of those with no phone whom this phone added.
    other_housemates: how many the other phones have added.
    """

    phones: int
    housemates: tuple[str, ...]
    other_housemates: int


def _group(state: State, name: str) -> GroupRecord:
    if name not in active(state).mail.groups:
        raise PhoneError(f"no group is called {name!r}")
    return state.mail.groups[name]


def _members(group: GroupRecord) -> Members:
    others = sum(len(member.dependants) for member in group.members.values())
    return Members(len(group.members), tuple(group.housemates), others)


def _check_room(group: GroupRecord) -> None:
    phones, housemates, others = _members(group)
    if 1 + max(phones, group.invited) + len(housemates) + others >= SEATS:
        raise PhoneError(f"a group has at most {SEATS} members")


def _erase_entries(state: State, who: str) -> None:
    state.entries = {
        n: each for n, each in state.entries.items() if getattr(each, "who", None) != who
    }


class Groups:
    """`phone.groups`. All names stay on this phone."""

    def __init__(self, device: Device) -> None:
        self._device = device

    def _add(self, name: str, invitation: Invitation) -> None:
        checks.check_name("a group's name", name)
        with self._device.changing() as state:
            held = active(state).mail.groups
            if name in held or any(group.secret == invitation.secret for group in held.values()):
                raise PhoneError(f"this phone is already in that group, or in one called {name!r}")
            if len(held) >= _MOST_GROUPS:
                raise PhoneError(f"a phone can be in at most {_MOST_GROUPS} groups")
            since = (
                day_of(self._device.now()) + 1 - min(LETTER_DAYS, self._device.retention.keep_days)
            )
            held[name] = GroupRecord(*invitation, since)
            # Meetings with someone who is in two groups count in the first.
            state.mail.groups = dict(sorted(held.items(), key=lambda item: not item[1].home))

    def start(self, name: str, *, home: bool = True) -> None:
        """A household, unless `home` is False: then a team, a class or the like."""
        self._add(name, Invitation(self._device.random(SECRET_BYTES), 0, home))

    def invite(self, name: str) -> bytes:
        """For one other phone. Whoever sees it can read the group, so pass it face to face."""
        with self._device.changing() as state:
            group = _group(state, name)
            if group.seat:
                raise PhoneError("only the phone that started a group can invite to it")
            _check_room(group)
            group.invited += 1
            return Invitation(group.secret, group.invited, group.home).encode()

    def join(self, name: str, invitation: bytes) -> None:
        try:
            self._add(name, Invitation.decode(invitation))
        except FormatError as error:
            raise ValueError(str(error)) from None

    def leave(self, name: str) -> None:
        """From tomorrow its phones cannot recognise this one. The next sync tells them."""
        with self._device.changing() as state:
            for housemate in _group(state, name).housemates:
                _erase_entries(state, housemate)
            today = day_of(self._device.now())
            groups.leave(state.mail, name, today, self._device.random)
            state.replace_keys_after(today)

    def members(self) -> dict[str, Members]:
        """Of each group that this phone is in, by its name."""
        with self._device.lock:
            return {name: _members(each) for name, each in self._device.state.mail.groups.items()}

    def add_housemate(
        self, group: str, name: str, *, daily_weight: float = _DAILY_WEIGHT, watched: bool = True
    ) -> None:
        """Someone who lives here and has no phone. Only one of the household's phones adds them.

        daily_weight: of a day's contact with each member.
        watched: whether the owner will record their symptoms, so that no report means none.
        """
        checks.check_name("a housemate's name", name)
        if not (math.isfinite(daily_weight) and daily_weight > 0):
            raise ValueError(f"daily_weight is a finite number above 0, got {daily_weight!r}")
        with self._device.changing() as state:
            record = _group(state, group)
            if not record.home:
                raise PhoneError(f"{group!r} is not a household")
            if name in state.mail.housemates:
                raise PhoneError(f"another housemate is called {name!r}")
            _check_room(record)
            # Numbers are not reused soon, as other phones keep older signs by number.
            taken = {each.number for each in record.housemates.values()}
            while (number := record.housemates_made % _MOST_NUMBER + 1) in taken:
                record.housemates_made += 1
            record.housemates_made += 1
            since = day_of(self._device.now()) if watched else None
            record.housemates[name] = Dependant(number, since, float(daily_weight))

    def remove_housemate(self, name: str) -> None:
        """Their symptoms and results go too."""
        with self._device.changing() as state:
            if name not in active(state).mail.housemates:
                raise PhoneError(f"no housemate is called {name!r}")
            for group in state.mail.groups.values():
                group.housemates.pop(name, None)
            _erase_entries(state, name)
