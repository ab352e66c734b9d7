"""The route that takes likelihood messages."""

from collections.abc import Sequence

from flask import Blueprint, Response

from epipool_models.admissible import Bound
from epipool_models.errors import FormatError, WrongModel, WrongSize, WrongVersion
from epipool_models.protocol.message import MOST_DAYS, Header, change_of, header_of, message_size
from epipool_models.quadratic.layout import Layout
from epipool_server.errors import Refused
from epipool_server.store.pool import FORGOTTEN, TURNED_AWAY, Arrival, Pool
from epipool_server.web.context import Context, current
from epipool_server.web.intake import Offer
from epipool_server.web.openapi import BINARY, WHOLE, described, list_of, record
from epipool_server.web.replies import json_reply, read_body
from epipool_server.web.routes.tokens import take_payment

MESSAGES_PER_REQUEST = 256
# A phone whose clock is a day fast, just before the server's midnight.
_DAYS_AHEAD = 2

_REFUSALS: dict[type[FormatError], tuple[int, str]] = {
    WrongSize: (400, "wrong_size"),
    WrongVersion: (400, "wrong_version"),
    WrongModel: (409, "wrong_model"),
}

routes = Blueprint("messages", __name__, url_prefix="/v1")


@routes.post("/messages")
@described(
    record(rounds=list_of(WHOLE)),
    *(400, 401, 403, 409, 410, 413, 422, 429, 503),
    body=BINARY,
    security="token",
)
def post_messages() -> Response:
    """Add one message to the pool, or up to 256 joined end to end.

    The reply gives the round from which each counts, and a retry gets the same reply. One bad
    message fails the whole request, and the pool is then as it was.
    """
    context = current()
    snapshot = context.snapshot()
    if context.store.private:
        raise Refused(409, "private_pool", "this pool is private, and takes only split reports")
    layout, latest = snapshot.layout, snapshot.latest
    data = read_body(MESSAGES_PER_REQUEST * message_size(layout, MOST_DAYS))
    bodies, messages = _split(data, layout)
    _check_days(context, messages)
    if latest is None and context.settings.message_bound:
        raise Refused(503, "not_ready", "the worker has not yet published the prior")
    take_payment(context, "messages", bodies)
    arrivals = [Arrival(m.day, m.id, body) for m, body in zip(messages, bodies, strict=True)]
    pool, bound = context.store.pool, latest.bound if latest else None
    if bound and not all(bound.schema.holds(message.schema) for message in messages):
        raise Refused(409, "wrong_model", "wrong model: that layout is not yet published")
    if len(messages) == 1 and (receipt := context.intake(Offer(pool, bound, layout, arrivals[0]))):
        receipts = [receipt]
    else:
        if bound:
            _enforce(bound, pool, layout, arrivals)
        receipts = pool.accept(arrivals)
    _check_receipts(receipts)
    return json_reply({"rounds": receipts})


def _enforce(bound: Bound, pool: Pool, layout: Layout, arrivals: list[Arrival]) -> None:
    """The bound changes with each round, and a retry must still get its first answer.

    So a message beyond it passes if it is already counted, and otherwise its id is barred for good.
    """
    changes = [change_of(arrival.body, layout) for arrival in arrivals]
    for change, arrival, excess in zip(changes, arrivals, bound.excesses(changes), strict=True):
        if excess > 1:
            beyond = ", ".join(
                f"{name} is {size:.3g}, over {bound.limits[name]:g}"
                for name, size in bound.measures(change).items()
                if size > bound.limits[name]
            )
            _check_receipts(pool.accept([arrival._replace(body=b"")]), beyond)
    if len(arrivals) > 1:
        _check_receipts(pool.receipts(arrivals))


def _check_receipts(receipts: Sequence[int | None], cause: str = "it was refused before") -> None:
    if FORGOTTEN in receipts:
        raise Refused(410, "expired", "the server has forgotten the ids of that day")
    if TURNED_AWAY in receipts:
        raise Refused(422, "inadmissible", f"too large for the publication's bound: {cause}")


def _split(data: bytes, layout: Layout) -> tuple[list[bytes], list[Header]]:
    bodies: list[bytes] = []
    messages: list[Header] = []
    start = 0
    while start < len(data) or not messages:
        if len(messages) == MESSAGES_PER_REQUEST:
            raise Refused(413, "too_large", f"too large: over {MESSAGES_PER_REQUEST} messages")
        try:
            messages.append(header_of(memoryview(data)[start:], layout))
        except FormatError as error:
            raise _refusal(error, len(messages), len(data) - start, layout) from None
        bodies.append(data[start : start + messages[-1].size])
        start += messages[-1].size
    return bodies, messages


def _refusal(error: FormatError, place: int, bytes_left: int, layout: Layout) -> Refused:
    if place and bytes_left < message_size(layout, version=1):
        return Refused(
            400, "wrong_size", f"wrong size: {bytes_left} bytes are left after message {place}"
        )
    status, code = _REFUSALS.get(type(error), (400, "malformed"))
    return Refused(status, code, f"message {place + 1}: {error}" if place else str(error))


def _check_days(context: Context, messages: list[Header]) -> None:
    today, days = context.today, context.settings.message_days
    for message in messages:
        if today - message.day > days:
            raise Refused(
                410, "expired", f"a message of day {message.day} is over {days} days old on {today}"
            )
        if message.day - today > _DAYS_AHEAD:
            raise Refused(
                400, "from_the_future", f"a message is of day {message.day}, and today is {today}"
            )
