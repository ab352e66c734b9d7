"""Fetching as much of one batch as the phone needs."""

from collections.abc import Iterable
from typing import NamedTuple

from epipool_client.contacts import cells
from epipool_client.network.api import Setback
from epipool_client.sync.session import SyncSession
from epipool_models.protocol.key_batch import Batch, Entry
from epipool_models.protocol.slices import COMMON, cell_name


class Download(NamedTuple):
    """Released partners' mail lies among the keys of no cell, so those are in both."""

    keys: Batch
    mail: Batch


def _slices(session: SyncSession, number: int, names: Iterable[str]) -> tuple[Entry, ...]:
    found = {e.key: e for name in names for e in session.api.slice(session.pool, number, name)}
    return tuple(found.values())


def _whole(session: SyncSession, number: int, own_cell: int | None) -> Batch | None:
    """For a phone with no cell, or with a sighting whose cell it does not know."""
    if own_cell is not None and all(each.cell is not None for each in session.state.sightings):
        return None
    try:
        return session.api.batch(session.pool, number)
    except Setback as setback:
        if setback.code != "cells_only" or own_cell is None:
            raise
    return None


def download(session: SyncSession, number: int, sliced: bool) -> Download:
    """`sliced` says that the server has slices, which the first release lacked."""
    state, own_cell = session.state, session.state.whereabouts.cell
    needs_index = sliced and (own_cell is not None or state.mail.partners or state.mail.groups)
    if not needs_index or (index := session.api.index(session.pool, number)).whole:
        batch = session.api.batch(session.pool, number)
        return Download(batch, batch)
    mail = _slices(session, number, cells.mail_slices(index, state.mail))
    if whole := _whole(session, number, own_cell):
        return Download(whole, Batch(number, whole.entries + mail))
    assert own_cell is not None
    wanted = cells.wanted(state, own_cell)
    session.report.cell_days_dropped = wanted.dropped
    common = _slices(session, number, [cell_name(COMMON)] * (COMMON in index.days))
    keys = {*common, *_slices(session, number, cells.cell_slices(index, wanted.days))}
    return Download(Batch(number, tuple(sorted(keys))), Batch(number, common + mail))
