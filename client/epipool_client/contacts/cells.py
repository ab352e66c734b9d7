"""Which slices of a batch a phone needs: the cells and days that it heard, and its mailboxes."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from epipool_client.contacts import post
from epipool_client.formats.daily_keys import DRIFT_SECONDS, day_of
from epipool_client.log.state import Mail, Records
from epipool_models.protocol.slices import COMMON, Index, cell_name, mailbox_name, mailbox_of

# Eight cells on every day of a fortnight, or a long journey besides a few. It bounds what beacons
# that name other cells can make a phone download.
MOST_CELL_DAYS = 128


class Wanted(NamedTuple):
    """days: of keys, for each cell. dropped: the cell-days that went over the limit."""

    days: dict[int, set[int]]
    dropped: int


def wanted(records: Records, own_cell: int) -> Wanted:
    """The heaviest contact comes first. A sighting with no metadata is given `own_cell`."""
    weights = Counter[tuple[int, int]]()
    for sighting in records.sightings:
        cell = own_cell if sighting.cell is None else sighting.cell
        for day in {day_of(sighting.time + drift) for drift in (-DRIFT_SECONDS, DRIFT_SECONDS)}:
            weights[cell, day] += sighting.weight  # type: ignore[assignment]
    heard = [place for place, _ in weights.most_common() if place[0] != COMMON]
    # The board itself says in which batch an own key landed.
    own = [
        (records.identity.cells_of(day)[0], day)
        for day, revisions in records.mail.published.items()
        if revisions[-1].batch is None
    ]
    days = defaultdict(set)
    for cell, day in heard[:MOST_CELL_DAYS] + own:
        days[cell].add(day)
    return Wanted(dict(days), len(heard[MOST_CELL_DAYS:]))


def cell_slices(index: Index, days: dict[int, set[int]]) -> Iterator[str]:
    """A cell that was heard on nearly all its days comes in one slice, which packs better."""
    for cell in sorted((days.keys() - {COMMON}) & index.days.keys()):
        needed = days[cell] & index.days[cell]
        if len(needed) > max(0.7 * len(index.days[cell]), 1):
            yield cell_name(cell)
        else:
            yield from (cell_name(cell, day) for day in sorted(needed))


def mail_slices(index: Index, mail: Mail) -> list[str]:
    secrets = [each.receiving for each in mail.partners.values()]
    secrets += [each.secret for each in mail.groups.values()]
    tags = set(map(post.mailbox_tag, secrets))
    return sorted({mailbox_name(mailbox_of(t, bits)) for t in tags for bits in index.mailbox_bits})
