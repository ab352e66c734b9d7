"""Reading the key board, and posting to it."""

from functools import cache
from itertools import islice

from epipool_client.beliefs.local_graph import build_graph
from epipool_client.contacts import groups, partners, strangers
from epipool_client.contacts.signal import reweigh_partners
from epipool_client.formats.daily_keys import last_public_day
from epipool_client.log.state import Onset, State, Test
from epipool_client.network.api import Setback, upload_body
from epipool_client.pool import contribution
from epipool_client.pool.publication import shared_curves_of
from epipool_client.sync.download import download
from epipool_client.sync.session import SyncSession
from epipool_models.errors import FormatError
from epipool_models.protocol.publication import Publication

_URGENT_DAYS = 14


def _check_expired(session: SyncSession, number: int) -> None:
    """Nobody signs an expiry, but one of a batch that was sealed since a recent sync is false."""
    day, last = session.state.mail.caught_up or (0, 0)
    # A day in the future was noted under a wrong clock.
    kept_days = session.device.held.publication.limits["key_days"]
    if number > last and 0 <= session.today - day < kept_days - 1:
        raise FormatError(f"batch {number} is withheld: it is too new to have expired")


def read(session: SyncSession) -> None:
    state, mail = session.state, session.state.mail
    session.device.changes += 1
    span = session.api.span()
    mail.read_before.setdefault(last_public_day(session.now), mail.last_batch)
    if span.first > mail.last_batch + 1:
        _check_expired(session, span.first - 1)
    number = max(span.first, mail.last_batch + 1)
    if not (mail.last_batch or state.sightings or mail.partners or mail.groups):
        number = max(number, span.last)  # nothing can match yet
    shared, previous = session.device.held.shared, state.subscription.previous
    # Most batches hold nothing for this phone, and need no second publication.
    earlier = cache(lambda: [shared_curves_of(Publication.decode(previous))] if previous else [])
    limits = session.device.held.publication.limits
    while number <= span.last:
        last_read = mail.last_batch
        try:
            # The span is not signed, so it alone must not be able to hide the mailboxes.
            keys, letters = download(session, number, span.sliced or "mailbox_bits" in limits)
        except Setback as setback:
            if setback.code != "expired":
                raise
            _check_expired(session, number)
        else:
            if mail.last_batch != last_read:  # a sighting was recorded late, so go back for it
                number = max(span.first, mail.last_batch + 1)
                continue
            session.report.contacts_heard += strangers.read(state, keys, shared, earlier)
            session.report.letters_read += partners.read(mail, letters) + groups.read(
                state, letters
            )
            mail.last_batch = number
        number += 1
    mail.caught_up, state.whereabouts.synced_at = (session.today, span.last), session.now
    reweigh_partners(state)


def publish(session: SyncSession, last_read: int) -> None:
    state, held = session.state, session.device.held
    if state.mail.last_batch < last_read:
        read(session)  # a payload must name the last batch that went into it
    conclusions, newest = session.conclusions, state.identity.entries_made
    graph = conclusions.graph
    strangers.write(state, conclusions.drafts)
    groups.write(state, graph, conclusions.context, session.device.random)
    if state.mail.partners:
        if len(graph.partners) < len(state.mail.partners):
            graph = build_graph(state, held.shared, conclusions.context, state.mail.partners)
        gradients = cache(lambda: contribution.outgoing_gradients(graph, held.assembler))
        partners.write(state, graph, session.today - 1, session.device.random, gradients)
    upload(session, _reserve(state, session.today))
    state.mail.announced = newest


def _reserve(state: State, today: int) -> int:
    """The tokens that this upload must leave: the last for the owner's first positive, and one more
    for their symptoms or a housemate's positive.
    """
    recent = [each for each in state.entries.values() if each.day > today - _URGENT_DAYS]
    positives = [each for each in recent if isinstance(each, Test) and each.positive]
    for_a_positive = not any(each.who is None for each in positives)
    signs: list[Test | Onset] = [
        *positives,
        *(e for e in recent if isinstance(e, Onset) and e.who is None),
    ]
    return for_a_positive + all(each.id <= state.mail.announced for each in signs)


def upload(session: SyncSession, reserve: int = 0) -> None:
    outbox, report = session.state.mail.outbox, session.report
    limits = session.device.held.publication.limits
    waiting = iter(list(outbox.items()))
    while postings := dict(islice(waiting, limits["keys_per_request"])):
        body = upload_body(postings, session.state.identity.secret, limits.get("mailbox_bits"))
        payment = session.payment("keys", body, reserve)
        session.device.save()
        results = session.api.post_keys(body, len(postings), payment)
        for key, result in zip(sorted(postings), results, strict=True):
            if result.status == "accepted":
                report.keys_published += 1
            elif result.code != "expired":
                report.problems.append(f"a key was refused: {result.message[:200]}")
            # Unpairing may have put a farewell at the same address meanwhile.
            if (
                result.code not in ("too_early", "wrong_mailbox")
                and outbox.get(key) is postings[key]
            ):
                del outbox[key]
