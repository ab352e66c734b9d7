"""Belief propagation with strangers, through the payloads of daily keys (Tang 2020, 4.1).

A reader divides out what the publisher had read from it. The payload names the last batch read, and
the reader knows which of its own revisions was on the board by then, and what went into that.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from epipool_client.beliefs.local_graph import Contact, LocalGraph, merge
from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.contacts.signal import reweigh
from epipool_client.formats.daily_keys import Matcher
from epipool_client.formats.payload import ROUNDS, Payload
from epipool_client.inference.messages import Inbox, backward_messages
from epipool_client.inference.threshold import news, worth_publishing
from epipool_client.log.state import Heard, Mail, Posting, Records, Revision
from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import Batch


class _Key(NamedTuple):
    """An own key: its payload, if any, its contacts, and its age in days as they read it."""

    revision: Revision | None
    contacts: Sequence[Contact]
    age: int


def _as_read(keys: Sequence[_Key], shared: SharedCurves) -> tuple[Floats, Floats]:
    """The (forward, backward) messages that each key's contacts take from it, key after key."""
    payloads = [Payload.decode(key.revision.payload) if key.revision else None for key in keys]
    counts = [len(key.contacts) for key in keys]
    ages = [(payload or key).age for payload, key in zip(payloads, keys, strict=True)]
    weights = np.array([contact.weight for key in keys for contact in key.contacts])
    forward, backward = shared.quiet_messages(np.repeat(ages, counts), weights)

    published = [payload for payload in payloads if payload]
    if not published:
        return forward, backward
    used = ((key.revision, contact.key) for key in keys for contact in key.contacts)
    for row, (revision, other) in enumerate(used):
        if revision and other and other in revision.used:
            forward[row], backward[row] = revision.used[other]
    has_payload = np.array([bool(payload) for payload in payloads])
    at, which = np.repeat(has_payload, counts), np.repeat(has_payload.cumsum() - 1, counts)
    rows = np.array([payload.row(shared.types) for payload in published])[which[at]]
    ratio, hazard = np.array([(each.day_ratio, each.day_hazard) for each in published])[which[at]].T
    forward[at], backward[at] = (
        shared.forward(rows, backward[at], weights[at]),
        backward_messages(ratio, hazard, forward[at]),
    )
    return forward, backward


def _note_own(records: Records, batch: Batch) -> None:
    """The board itself says where a revision landed, whatever became of the server's reply."""
    own = {records.identity.keys.get(day): day for day in records.mail.published}
    for entry in batch.entries:
        if entry.key in own:
            for revision in records.mail.published[own[entry.key]]:
                if revision.batch is None and revision.payload == entry.payload:
                    revision.batch = batch.number


def read(
    records: Records,
    batch: Batch,
    shared: SharedCurves,
    earlier: Callable[[], Sequence[SharedCurves]] = tuple,
) -> int:
    """Take in a batch, and return the number of contacts that it has news of.

    `earlier` gives the other rounds whose curves the phone has.
    """
    mail, sightings = records.mail, records.sightings
    _note_own(records, batch)
    matcher = Matcher((sighting.identifier, sighting.time) for sighting in sightings)
    own = set(records.identity.keys.values())
    matched = defaultdict(list)
    for place, sighting in matcher.matches([entry[:2] for entry in batch.entries]):
        matched[place].append(sightings[sighting])
    count = 0
    for place, seen in matched.items():
        key, key_day, data = batch.entries[place]
        try:
            payload = Payload.decode(data)
        except FormatError:
            continue  # anyone can post anything; the contact stays as it was
        if key in own or payload.lags != len(shared.curves.shedding):
            continue
        mail.owners.update({sighting.id: key for sighting in seen})
        seen = reweigh(records, seen, key)
        theirs = next((each for each in earlier() if each.round % ROUNDS == payload.round), shared)
        for contact in merge(seen, mail.owners):
            visible = [
                revision
                for revision in mail.published.get(contact.day, [])
                if revision.batch and revision.batch <= payload.last_batch
            ]
            age = key_day + payload.age - contact.day
            forward, backward = _as_read(
                [_Key(visible[-1] if visible else None, [contact], age)], theirs
            )
            heard = Heard(data, key_day, forward.item(), backward.item())
            mail.heard.setdefault(contact.day, {})[key] = heard
            count += 1
    return count


def told(mail: Mail, graph: LocalGraph) -> Floats:
    """The backward ratio that each contact holds from this phone."""
    keys = [
        _Key(mail.published[day][-1] if day in mail.published else None, [*own], graph.today - day)
        for day, own in groupby(graph.contacts, lambda contact: contact.day)
    ]
    return _as_read(keys, graph.shared)[1] if keys else np.empty(0)


class Draft(NamedTuple):
    """What one own key could say now.

    worthy: whether its contacts would learn enough from it.
    fresh_forward, held_forward: their forward messages with it and without it, summed.
    """

    day: int
    revision: Revision
    worthy: bool
    fresh_forward: float
    held_forward: float


def drafts(mail: Mail, graph: LocalGraph, days: range) -> Iterator[Draft]:
    """One for each of `days` on which the phone met a stranger."""
    rows_by_day = defaultdict(list)
    for row, contact in enumerate(graph.contacts):
        if contact.day in days:
            rows_by_day[contact.day].append(row)
    if not rows_by_day:
        return
    beliefs, shared, inbox = graph.beliefs, graph.shared, graph.inbox
    revisions, fresh_keys, held_keys = [], [], []
    for day, rows in rows_by_day.items():
        step, age = day - graph.first_day, graph.today - day
        contacts = [graph.contacts[row] for row in rows]
        payload = Payload(
            beliefs.infectious[0, step],
            shared.types,
            beliefs.day_ratio[0, step],
            beliefs.day_hazard[0, step],
            age,
            shared.round,
            mail.last_batch,
        )
        used = {
            contact.key: (inbox.forward[row].item(), inbox.backward[row].item())
            for contact, row in zip(contacts, rows, strict=True)
            if contact.key
        }
        revisions.append(Revision(payload.encode(), used))
        fresh_keys.append(_Key(revisions[-1], contacts, age))
        held_keys.append(
            _Key(mail.published[day][-1] if day in mail.published else None, contacts, age)
        )

    rows = [row for own in rows_by_day.values() for row in own]
    owner = np.repeat(np.arange(len(revisions)), [len(own) for own in rows_by_day.values()])
    fresh, held = _as_read(fresh_keys, shared), _as_read(held_keys, shared)
    if shared.threshold:
        nats = news(
            Inbox(inbox.forward[rows], inbox.backward[rows], *np.empty((2, 0))), fresh, held
        )
        published = [key.revision is not None for key in held_keys]
        worthy = worth_publishing(np.bincount(owner, nats), published, shared.threshold)
    else:
        changed = np.bincount(owner, np.not_equal(fresh, held).any(axis=0)) > 0
        worthy = changed | [key.revision is None for key in held_keys]
    sums = (np.bincount(owner, forward).tolist() for forward, _ in (fresh, held))
    yield from map(Draft, rows_by_day, revisions, worthy.tolist(), *sums)


def write(records: Records, drafts: Iterable[Draft]) -> None:
    """Put the worthy drafts into the outbox."""
    mail = records.mail
    for draft in drafts:
        if draft.worthy and (key := records.identity.keys.get(draft.day)):
            revisions = mail.published.setdefault(draft.day, [])
            cells = records.identity.cells_of(draft.day)
            mail.outbox[key] = Posting(draft.day, draft.revision.payload, len(revisions), cells)
            revisions.append(draft.revision)


def quiet_tallies(mail: Mail, drafts: Iterable[Draft], shared: SharedCurves) -> dict[str, float]:
    """How the default for unpublished keys compares with what this phone's would have said."""
    quiet = [draft for draft in drafts if not draft.worthy and draft.day not in mail.published]
    return {
        "quiet_assumed": sum(draft.held_forward for draft in quiet) / shared.quiet_multiple,
        "quiet_believed": sum(draft.fresh_forward for draft in quiet),
    }
