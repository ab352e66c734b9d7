"""Keeping a group up to date, through bulletins that the server relays to all its members."""

from dataclasses import replace

import numpy as np

from epipool_client.beliefs import members
from epipool_client.beliefs.local_graph import LocalGraph
from epipool_client.beliefs.own_log import InferenceContext
from epipool_client.beliefs.solved_groups import as_member, with_solved_groups
from epipool_client.contacts import post
from epipool_client.formats import bulletins
from epipool_client.formats.bulletins import DAYS_AHEAD, MOST_SIGNS, SEATS, Bulletin, seat_secret
from epipool_client.formats.daily_keys import Random
from epipool_client.formats.letters import LETTER_DAYS
from epipool_client.inference.beliefs import first_weights
from epipool_client.inference.logs import Logs
from epipool_client.log.state import GroupRecord, Mail, Member, Records
from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import Batch

# A judgement.
# While a member is this likely to be shedding, it matters each day who met whom.
_SHEDDING = 0.2


def read(records: Records, batch: Batch, days: int = LETTER_DAYS) -> int:
    """Take in a batch, and return the number of bulletins in it."""
    count = 0
    for group in records.mail.groups.values():
        for seat in set(range(SEATS)) - {group.seat}:
            secret = seat_secret(group.secret, seat)
            for text in post.collect(secret, bulletins.size(days), batch, group.chunks):
                try:
                    bulletin = Bulletin.decode(text, days)
                except FormatError:
                    continue
                if bulletin.day <= max(entry.day for entry in batch.entries) + 2:
                    count += _take(records, group, seat, bulletin)
    return count


def _take(records: Records, group: GroupRecord, seat: int, bulletin: Bulletin) -> bool:
    member = group.members.get(seat, Member())
    if (bulletin.day, bulletin.revision) <= member.last_heard:
        return False
    if bulletin.farewell:
        group.members.pop(seat, None)
        return True
    members.take_in(member, bulletin, records.memory.first_day)
    group.members[seat] = member
    # The group takes the place of a pairing, or their meetings would count twice.
    for name, partner in list(records.mail.partners.items()):
        if not set(partner.keys.values()).isdisjoint(member.keys.values()):
            del records.mail.partners[name]
    return True


def _last_rows(table: Floats, count: int, filler: float) -> Floats:
    padding = ((max(count - len(table), 0), 0), (0, 0))
    return np.pad(table, padding, constant_values=filler)[-count:]


def _draft(records: Records, name: str, graph: LocalGraph, context: InferenceContext) -> Bulletin:
    group, shared, today = records.mail.groups[name], graph.shared, graph.today
    story_days, own = (
        bulletins.story_days(shared.letter_days),
        as_member(records, group, shared, context),
    )
    recent = (
        sign._replace(day=min(sign.day, today))
        for sign in own.signs
        if sign.day > today - story_days
    )
    # The owner's own that do not fit are still in the story.
    sent = sorted(recent, key=lambda sign: (sign.positive, sign.who > 0, sign.day))[-MOST_SIGNS:]
    own.signs = [*(sign for sign in own.signs if sign.day <= today - story_days), *sent]
    elsewhere = [each for each in graph.solved_groups if each.roster.name != name]
    inbox = with_solved_groups(graph.outside, elsewhere)
    # Each reader works out the illness at home for itself, from the signs.
    logs = Logs.of([replace(graph.log, ill_at_home=0.0)])
    weights = first_weights(logs, shared.curves, inbox, graph.tables)
    story, past = members.story_of(weights, own, graph.first_day, shared, context)
    return Bulletin(
        today,
        0,
        own.started,
        past,
        {},
        sent,
        own.dependants,
        _last_rows(story, story_days + DAYS_AHEAD, 0),
        _last_rows(graph.met[name], shared.letter_days, 0),
    )


def _has_news(
    group: GroupRecord, draft: Bulletin, graph: LocalGraph, context: InferenceContext
) -> bool:
    held, fresh, shared = group.told, replace(group.told, keys={}), graph.shared
    members.take_in(fresh, Bulletin.decode(draft.encode(), shared.letter_days), graph.first_day)
    signs = [{sign for sign in each.signs if sign.day >= graph.first_day} for each in (held, fresh)]
    if signs[0] != signs[1] or held.dependants != fresh.dependants:
        return True
    if group.told_of != list(group.members):
        return True  # a newcomer needs to hear, and the others need to know of contact with them
    if not shared.threshold:
        return held.table != fresh.table

    def belief(member: Member) -> Floats:
        weights = members.weights_of(
            members.member_log(member, graph.first_day, shared, context), shared
        )
        states = np.maximum(weights.plus - weights.minus, 0)
        return np.asarray(np.append(states, weights.never) + 1e-15)

    now, then = belief(fresh), belief(held)
    return bool(now @ np.log(now / then) > shared.threshold)


def _is_shedding(graph: LocalGraph, name: str) -> bool:
    solved_groups = (each for each in graph.solved_groups if each.roster.name == name)
    likely = (each for each in solved_groups if each.solution.infected.max() > _SHEDDING)
    return any(1 - each.beliefs.infectious[:, -1, -1].min() > _SHEDDING for each in likely)


def write(records: Records, graph: LocalGraph, context: InferenceContext, random: Random) -> None:
    """Write to each group that is due a bulletin."""
    today, identity = graph.today, records.identity
    for name, group in records.mail.groups.items():
        if not (group.seat or group.invited):
            continue  # nobody else could read it
        draft, silent = _draft(records, name, graph, context), today - group.told.last_heard[0]
        due = group.owed_keys or silent >= (1 if _is_shedding(graph, name) else post.SILENT_DAYS)
        if not (due or _has_news(group, draft, graph, context)):
            continue
        keys = {
            day: identity.key(day, random)
            for day in bulletins.key_days(today, graph.shared.letter_days)
            if day >= today or day in identity.keys
        }
        text = _send(records.mail, group, replace(draft, keys=keys), random)
        told = replace(Bulletin.decode(text, graph.shared.letter_days), keys={})
        members.take_in(group.told, told, graph.first_day)
        group.told_of, group.owed_keys = list(group.members), False


def _send(mail: Mail, group: GroupRecord, bulletin: Bulletin, random: Random) -> bytes:
    day, revision = post.next_number(group.told.last_heard, bulletin.day)
    text = replace(bulletin, day=day, revision=revision).encode()
    secret, tag = seat_secret(group.secret, group.seat), post.mailbox_tag(group.secret)
    post.send(mail, secret, text, (day - 1, revision), tag, random)
    return text


def leave(mail: Mail, name: str, day: int, random: Random) -> None:
    """Forget a group, and tell its phones, which would otherwise take silence for health."""
    group = mail.groups.pop(name)
    if group.told.table:
        _send(mail, group, Bulletin.parting(day, 0), random)
