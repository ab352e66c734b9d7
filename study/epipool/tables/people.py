"""The people table: its windows, and the rows that cannot be true."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import NO, YES, People
from epipool.tables.counts import read_case_counts
from epipool.tables.covariates import read_covariates
from epipool.tables.delays import mistyped_year, skip_negative, with_delays
from epipool.tables.households import (
    enrolment_findings,
    read_households,
    read_index_cases,
    stands_for_no_onset,
)
from epipool.tables.infectors import infectors_onsets
from epipool.tables.options import ReadOptions
from epipool.tables.spellings import DELAYS, WINDOWS
from epipool.tables.table import Table
from epipool.tables.times import Times
from epipool.tables.values import read_answers


def _window(
    table: Table, times: dict[str, Times], label: str, starts: list[str], ends: list[str]
) -> NDArray[np.float64]:
    """(rows, 2), from whichever of the columns are present. Skips rows where it is backwards."""
    blank = Times(np.full(len(table.rows), np.nan), np.zeros(len(table.rows)))
    first = next((times[name] for name in starts if name in times), blank)
    last = next((times[name] for name in ends if name in times), blank)
    if last is blank and any(name.endswith("_lwr") and name in times for name in starts):
        table.note(f"there is no {ends[1]}, so each {label} window is one day, as in epidist")
        last = Times(first.start + 1, first.width)
    elif (first is blank) != (last is blank) and label not in times:
        side = "start" if first is blank else "end"
        table.note(f"no column gives the {side} of {label}, so it is open")
    backwards = np.where(last.width > 0, first.start >= last.end, first.start > last.end)
    table.skip(backwards, f"{label} ends before it starts")
    window = np.column_stack([first.start, last.end])
    if single := times.get(label):
        earlier = np.where(single.width > 0, single.end <= first.start, single.end < first.start)
        later = np.where(last.width > 0, single.start >= last.end, single.start > last.end)
        table.skip(earlier | later, f"{label} lies outside {label}_start to {label}_end")
        window[:, 0] = np.fmax(window[:, 0], single.start)
        window[:, 1] = np.fmin(window[:, 1], single.end)
    return window


def _event(table: Table, times: dict[str, Times], label: str) -> NDArray[np.float64]:
    return _window(table, times, label, *([names[i] for names in WINDOWS[label]] for i in (0, 1)))


def _events(
    table: Table, times: dict[str, Times], options: ReadOptions
) -> dict[str, NDArray[np.float64]]:
    """The windows of `People`. The infector's are there only in a table of pairs."""
    events = {label: _event(table, times, label) for label in ("exposure", "onset")}
    if table.columns.keys() & DELAYS:
        events["exposure"], events["onset"] = with_delays(
            table, events["exposure"], events["onset"], options
        )
    source, blank = _event(table, times, "infector_onset"), np.full((len(table.rows), 2), np.nan)
    if "infector_id" in table.columns:
        source = infectors_onsets(table, events["exposure"], events["onset"], options)
    if options.serial_intervals or "serial_interval" in table.columns:
        if np.isnan(source).all():
            source, events["exposure"] = events["exposure"], blank
            table.note("the delays are serial intervals, from the infector's onset")
    elif np.isnan(source).all():
        return events
    is_pair = np.isfinite(source).all(axis=1, keepdims=True)
    exposure = _event(table, times, "infector_exposure")
    return events | {
        "infector_onset": np.where(is_pair, source, np.nan),
        "infector_exposure": np.where(is_pair, exposure, np.nan),
    }


def _skip_impossible(table: Table, events: dict[str, NDArray[np.float64]], alone: bool) -> None:
    exposure, onset = events["exposure"], events["onset"]
    skip_negative(table, exposure, onset, alone and "infector_onset" not in events)
    if (source := events.get("infector_onset")) is not None:
        earliest = events["infector_exposure"][:, 0]
        table.skip(source[:, 1] <= earliest, "the infector's onset is not after their exposure")
        table.skip(
            np.fmin(exposure[:, 1], onset[:, 1]) <= np.floor(earliest) + 1,
            "the infectee was not exposed on a later day than the infector",
        )


def _skip_mistyped(table: Table, events: dict[str, NDArray[np.float64]]) -> None:
    spans = [("exposure", "onset")]
    if "infector_onset" in events:
        spans += [("infector_exposure", "infector_onset"), ("infector_onset", "onset")]
        spans += [("onset", "infector_onset")]
    for earlier, later in spans:
        table.skip(
            mistyped_year(events[earlier], events[later]),
            "a delay of about a year or more: mistyped? --keep-long-delays keeps it",
        )


def read_people(
    table: Table,
    ids: list[str],
    times: dict[str, Times],
    options: ReadOptions,
    *,
    tested: NDArray[np.bool_] | None,
    alone: bool,
    meet_outside: bool,
) -> People:
    """Every row; unusable ones are marked as skipped.

    `tested` marks who has a test in a list of cases, and is None with contacts. `alone` is for a
    list that no other table refers to, and `meet_outside` for a study with unknown contacts.
    """
    if options.serial_intervals and not alone:
        raise InputError(f"{table.file}: --serial-intervals is for a lone table of pairs")
    count = read_case_counts(table, options, alone)
    events = _events(table, times, options)
    exposure, onset = events["exposure"], events["onset"]
    followed = _window(table, times, "follow-up", ["followed_from"], ["obs_date", "followed_to"])
    cut_offs = times.keys() & {"obs_date", "followed_to"}
    if table.columns.keys() & DELAYS and cut_offs and cut_offs == times.keys():
        raise InputError(f"{table.file}: a cut-off needs a date of exposure beside each delay")
    infected = read_answers(table, "infected", options)
    index_case = read_index_cases(table, options)
    if tested is None and "onset" in times:
        onset[stands_for_no_onset(table, times["onset"], infected, index_case)] = np.nan

    _skip_impossible(table, events, alone)
    if not options.keep_long_delays:
        _skip_mistyped(table, events)
    table.skip(index_case & (infected == NO), "an index case who is marked as not infected")
    if tested is not None:
        table.skip(infected == NO, "marked as not infected, in a list of cases")
        no_onset = np.isnan(onset).all(axis=1)
        table.skip(no_onset & ~tested, "no onset and no test")
        cut_off = followed[:, 1]
        # A delay of "at least" so many days is censored, where a blank date is only missing.
        censored = "delay_min" in table.columns
        table.skip(
            np.isnan(onset[:, 1]) & ~tested & ~np.bool_(censored),
            "no latest date for onset, and no test",
        )
        undated = np.isnan(exposure).all(axis=1) & ~tested
        if (source := events.get("infector_onset")) is not None:
            table.skip(
                undated & np.isnan(source[:, 0]), "no onset of the infector, and no exposure"
            )
        else:
            table.skip(undated, "no exposure window and no test")
        too_late = (onset[:, 0] > cut_off) | ((onset[:, 0] == cut_off) & (onset[:, 1] != cut_off))
        table.skip(too_late, "onset is after the end of follow-up")
        table.skip(exposure[:, 0] >= cut_off, "exposure is after the end of follow-up")
        infected[:] = YES

    household = size = None
    if tested is None and table.columns.keys() & {"household", "household_size"}:
        household, size = read_households(table, options)
        ill = (infected == YES) | ~np.isnan(onset).all(axis=1)
        table.findings += enrolment_findings(table, household, ill, index_case, meet_outside)
    return People(
        tuple(ids),
        followed=followed,
        infected=infected,
        index_case=index_case,
        household=household,
        household_size=size,
        count=count,
        covariates=read_covariates(table, options) if options.covariates else None,
        **events,
    )
