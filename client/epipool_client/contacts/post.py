"""Sending a sealed text in chunks, to a mailbox or by the board, and collecting one."""

from collections.abc import Iterator

from epipool_client.formats import letters
from epipool_client.formats.daily_keys import Random, derive
from epipool_client.log.state import Chunks, Mail, Posting
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import Batch

# With no news, a text still goes this often, before its readers run out of our keys.
SILENT_DAYS = 7


def next_number(last: tuple[int, int] | None, day: int) -> tuple[int, int]:
    """A text's day and revision. If the clock has gone back, it must still be the newest."""
    last_day, last_revision = last or (day, -1)
    return (day, 0) if day > last_day else (last_day, last_revision + 1)


def mailbox_tag(secret: bytes) -> int:
    """It never changes: a server could intersect the readers of mailboxes that did."""
    return int.from_bytes(derive(secret, b"epipool mailbox tag v1", 4), "little")


def send(
    mail: Mail, secret: bytes, text: bytes, number: tuple[int, int], tag: int | None, random: Random
) -> None:
    """`number` is the text's day and revision. With no `tag` it goes where every phone reads."""
    day, revision = number
    # A day early, so that the board takes it even from a phone whose clock is fast.
    board_day = day - 1
    addresses = letters.addresses(secret, board_day, len(text))
    for at, chunk in zip(addresses, letters.seal(secret, text, random), strict=True):
        mail.outbox[at] = Posting(board_day, chunk, revision, mailbox_tag=tag)


def collect(secret: bytes, size: int, batch: Batch, chunks: Chunks) -> Iterator[bytes]:
    """The texts that `batch` completes. `chunks` holds those that have not all arrived."""
    by_address = {entry.key: entry for entry in batch.entries}
    for board_day in sorted({entry.day for entry in batch.entries}):
        addresses = letters.addresses(secret, board_day, size)
        arrived = {at: (board_day, by_address[at].payload) for at in addresses if at in by_address}
        chunks.update(arrived)
        if arrived and all(at in chunks for at in addresses):
            try:
                text = letters.unseal(secret, [chunks[at][1] for at in addresses])
            except FormatError:
                continue  # chunks of two revisions: the rest are in the next batch
            for at in addresses:
                del chunks[at]
            yield text
