"""Belief propagation with known partners, through letters that the server relays."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epipool_client.beliefs.local_graph import LocalGraph, pair_message
from epipool_client.contacts import post
from epipool_client.formats import letters
from epipool_client.formats.daily_keys import Random
from epipool_client.formats.letters import GRADIENTS, KEY_DAYS, LETTER_DAYS, Letter, PairDay
from epipool_client.inference.messages import MAX_FORWARD, Inbox
from epipool_client.inference.threshold import news
from epipool_client.log.state import Mail, Partner, Records
from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import Batch

_NOTHING = PairDay(0.0, 1.0)


def _letters(partner: Partner, batch: Batch, days: int) -> Iterator[Letter]:
    for text in post.collect(partner.receiving, letters.size(days), batch, partner.chunks):
        with suppress(FormatError):
            yield Letter.decode(text, days)


def read(mail: Mail, batch: Batch, days: int = LETTER_DAYS) -> int:
    """Take in a batch, and return the number of letters in it."""
    count = 0
    for name, partner in list(mail.partners.items()):
        for letter in _letters(partner, batch, days):
            if letter.farewell:
                del mail.partners[name]
                break
            if not partner.last_heard or (letter.day, letter.revision) > partner.last_heard:
                partner.last_heard = letter.day, letter.revision
                partner.has_mailbox = letter.has_mailbox
                partner.keys.update(letter.keys)
                partner.heard.update(letter.by_day)
                count += 1
    return count


def _post(mail: Mail, partner: Partner, letter: Letter, random: Random) -> None:
    tag = post.mailbox_tag(partner.sending) if partner.has_mailbox else None
    partner.last_told, text = (
        (letter.day, letter.revision),
        replace(letter, has_mailbox=True).encode(),
    )
    post.send(mail, partner.sending, text, partner.last_told, tag, random)


def _pair_days(graph: LocalGraph, row: int, gradients: Floats | None = None) -> dict[int, PairDay]:
    first, backward = graph.beliefs.pair_forward[row], graph.beliefs.pair_backward[row]
    not_yet = np.maximum(1 - (first.cumsum() - first), 1 - MAX_FORWARD)
    forward = np.clip(first / not_yet, 0, MAX_FORWARD)
    relative = np.zeros((len(first), GRADIENTS))
    if gradients is not None:
        relative[:, : gradients.shape[1]] = gradients / np.maximum(first, 1e-300)[:, None]
    rows = zip(forward.tolist(), backward.tolist(), map(tuple, relative.tolist()), strict=True)
    return {day: PairDay(*values) for day, values in enumerate(rows, graph.first_day)}


def _has_news(graph: LocalGraph, row: int, partner: Partner, day: int) -> bool:
    days = range(day + 1 - graph.shared.letter_days, day + 1)
    fresh = {at: told for at, told in _pair_days(graph, row).items() if at in days}
    weights = graph.pair_weights[row]
    after, before = (
        pair_message(told, weights, graph.first_day, graph.shared)[:2]
        for told in (partner.told | fresh, partner.told)
    )
    if not graph.shared.threshold:
        return not np.allclose(after, before, rtol=1e-5, atol=0)
    inbox = Inbox(graph.inbox.pair_forward[row], graph.inbox.pair_backward[row], *np.empty((2, 0)))
    return bool(news(inbox, after, before)[weights > 0].sum() > graph.shared.threshold)


def write(
    records: Records,
    graph: LocalGraph,
    day: int,
    random: Random,
    gradients: Callable[[], Floats] | None = None,
) -> None:
    """Write to each of the graph's partners who is due a letter about the days through `day`.

    `gradients` gives `outgoing_gradients` of the graph. Fixed curves need none.
    """
    for row, name in enumerate(graph.partners):
        partner, span = records.mail.partners[name], graph.shared.letter_days
        due = not partner.last_told or day - partner.last_told[0] >= post.SILENT_DAYS
        if not (due or partner.owed_keys or _has_news(graph, row, partner, day)):
            continue
        known = _pair_days(graph, row, gradients()[row] if gradients else None)
        last, revision = post.next_number(partner.last_told, day)
        keys = {
            at: records.identity.key(at, random)
            for at in (last + offset for offset in KEY_DAYS)
            if at >= max(partner.since, records.memory.kept_from)
        }
        days = [known.get(at, _NOTHING) for at in range(last + 1 - span, last + 1)]
        letter = Letter(last, revision, keys, days)
        _post(records.mail, partner, letter, random)
        partner.told.update(letter.by_day)
        partner.owed_keys = False


def part(records: Records, name: str, day: int, random: Random) -> None:
    """Forget a partner, and tell their phone, which would otherwise take silence for health."""
    partner = records.mail.partners.pop(name)
    number = post.next_number(partner.last_told, day)
    letter = Letter(*number, {}, [_NOTHING] * LETTER_DAYS, farewell=True)
    _post(records.mail, partner, letter, random)
