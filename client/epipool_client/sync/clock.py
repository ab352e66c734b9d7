"""Measuring the phone's clock against the server's, and mending what a wrong one left."""

from dataclasses import replace

from epipool_client.device import Device
from epipool_client.formats.daily_keys import DAY_SECONDS, DRIFT_SECONDS, day_of
from epipool_client.log.state import CheckIn, Entry, PastInfection, Sighting
from epipool_client.network.api import Api
from epipool_client.sync.session import SyncReport

# A slow reply can be out by a minute or so, and matching does not mind.
_NEGLIGIBLE_SECONDS = 300


def _moved(entry: Entry, seconds: float) -> Entry:
    if isinstance(entry, Sighting):
        return replace(entry, time=entry.time + round(seconds))
    days = round(seconds / DAY_SECONDS)
    if isinstance(entry, CheckIn):
        entry = replace(entry, since=entry.since + days)
    return replace(entry, day=entry.day + days)


def _mend(device: Device, change: float, now: float) -> bool:
    """Re-date what was recorded under the wrong time. Returns whether any meeting was."""
    state, today = device.state, day_of(now)
    checked = state.whereabouts.clock_checked
    unsure = [entry for number, entry in state.entries.items() if number > (checked or (0, 0))[0]]
    # A clock that has never been checked was most likely wrong from the start. Otherwise nothing
    # says when it went wrong, but for a date that cannot be right.
    from_the_start = checked is None and not state.account.last_sent and not state.mail.caught_up
    for entry in unsure:
        impossible = (
            not min(state.memory.kept_from, today - device.retention.keep_days)
            <= entry.day
            <= today
        )
        if (from_the_start or impossible) and not isinstance(entry, PastInfection):
            state.entries[entry.id] = _moved(entry, change)
    if from_the_start or today < state.memory.kept_from:
        started = state.identity.started + round(change / DAY_SECONDS)
        device.start_again(today)
        state.identity.started = min(max(started, state.memory.kept_from), today)
    broadcast = any(day >= (checked or (0, 0))[1] for day in state.identity.cells)
    return broadcast or any(isinstance(entry, Sighting) for entry in unsure)


def check(device: Device, api: Api, report: SyncReport) -> None:
    """A server of an earlier release tells no time, and the device's clock then stands."""
    if (now := api.time(device.random(16))) is None:
        return
    whereabouts, change = device.state.whereabouts, now - device.clock()
    if abs(change) > _NEGLIGIBLE_SECONDS:
        error = now - device.own_clock()
        whereabouts.clock_offset = error * (abs(error) > _NEGLIGIBLE_SECONDS)
        # Two phones' errors add up, so each has half of what matching allows.
        if abs(change) > DRIFT_SECONDS / 2 and _mend(device, change, now):
            report.problems.append(
                f"the clock was out by {abs(change) / 3600:,.0f} hours, so warnings about the "
                "meetings since the last sync may have been missed; it is allowed for from now on"
            )
    report.clock_error = -whereabouts.clock_offset or 0.0
    whereabouts.clock_checked = device.state.identity.entries_made, day_of(now)
