"""Reading the key board, and posting to it."""

from functools import cache
from itertools import islice

from epipool_client.beliefs.local_graph import build_graph
from epipool_client.contacts import groups, partners, strangers
from epipool_client.contacts.signal import reweigh_partners
from epipool_client.formats.daily_keys import last_public_day
from epipool_client.network.api import Setback, upload_body
from epipool_client.pool import contribution
from epipool_client.pool.publication import shared_curves_of
from epipool_client.sync.download import download
from epipool_client.sync.visit import Visit
from epipool_models.errors import FormatError
from epipool_models.protocol.publication import Publication


def _check_expired(visit: Visit, number: int) -> None:
    """Nobody signs an expiry, but one of a batch that was sealed since a recent sync is false."""
    day, last = visit.state.mail.caught_up or (0, 0)
    if number > last and visit.today - day < visit.device.held.publication.limits["key_days"] - 1:
        raise FormatError(f"batch {number} is withheld: it is too new to have expired")


def read(visit: Visit) -> None:
    state, mail = visit.state, visit.state.mail
    visit.device.changes += 1
    span = visit.api.span()
    mail.read_before.setdefault(last_public_day(visit.now), mail.last_batch)
    if span.first > mail.last_batch + 1:
        _check_expired(visit, span.first - 1)
    number = max(span.first, mail.last_batch + 1)
    if not (mail.last_batch or state.sightings or mail.partners or mail.groups):
        number = max(number, span.last)  # nothing can match yet
    rounds = [visit.device.held.shared]
    if state.subscription.previous:
        rounds.insert(0, shared_curves_of(Publication.decode(state.subscription.previous)))
    limits = visit.device.held.publication.limits
    while number <= span.last:
        last_read = mail.last_batch
        try:
            # The span is not signed, so it alone must not be able to hide the mailboxes.
            keys, letters = download(visit, number, span.sliced or "mailbox_bits" in limits)
        except Setback as setback:
            if setback.code != "expired":
                raise
            _check_expired(visit, number)
        else:
            if mail.last_batch != last_read:  # a sighting was recorded late, so go back for it
                number = max(span.first, mail.last_batch + 1)
                continue
            visit.report.contacts_heard += strangers.read(state, keys, rounds)
            visit.report.letters_read += partners.read(mail, letters) + groups.read(state, letters)
            mail.last_batch = number
        number += 1
    mail.caught_up = visit.today, span.last
    reweigh_partners(state)


def publish(visit: Visit, last_read: int) -> None:
    state, held = visit.state, visit.device.held
    if state.mail.last_batch < last_read:
        read(visit)  # a payload must name the last batch that went into it
    conclusions = visit.conclusions
    graph = conclusions.graph
    strangers.write(state, conclusions.drafts)
    groups.write(state, graph, conclusions.standpoint, visit.device.random)
    if state.mail.partners:
        if len(graph.partners) < len(state.mail.partners):
            graph = build_graph(state, held.shared, conclusions.standpoint, state.mail.partners)
        slopes = cache(lambda: contribution.outgoing_slopes(graph, held.expander))
        partners.write(state, graph, visit.today - 1, visit.device.random, slopes)
    upload(visit)


def upload(visit: Visit) -> None:
    outbox, report = visit.state.mail.outbox, visit.report
    limits = visit.device.held.publication.limits
    waiting = iter(list(outbox.items()))
    while postings := dict(islice(waiting, limits["keys_per_request"])):
        body = upload_body(postings, visit.state.identity.secret, limits.get("mailbox_bits"))
        payment = visit.payment("keys", body)
        visit.device.save()
        results = visit.api.post_keys(body, len(postings), payment)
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
