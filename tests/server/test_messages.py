import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from epipool_models.families.registry import ModelError
from epipool_models.protocol.message import LARGEST_TERM, MOST_DAYS, message_size
from epipool_models.quadratic.layout import Span
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.store import Store
from epipool_server.store.pool import FORGOTTEN, Arrival
from epipool_server.sums import Sums
from tests.server.helpers import (
    DAY,
    LAYOUT,
    MODEL,
    dump,
    message,
    noise,
    post,
    refusal,
    rng,
    send,
    total,
)

GOOD = message(noise())
GROWN = replace(LAYOUT, tests=(("saliva", Span(-3, 20)),))
OTHER = replace(LAYOUT, step=0.5)


def arrivals(changes, layout=LAYOUT):
    return [Arrival(DAY, rng.bytes(16), message(change, layout=layout)) for change in changes]


def test_a_message_retried_by_many_at_once_counts_once(service):
    before, change = service.pooled(), noise()
    body = message(change)
    with ThreadPoolExecutor(8) as threads:
        replies = list(threads.map(lambda _: post(service, "/v1/messages", body=body), range(16)))
    assert len({reply.data for reply in replies}) == 1
    assert post(service, "/v1/messages", body=body * 2).status == 200
    assert service.pooled() - before == change


def test_a_retry_gets_its_first_receipt_after_the_round_has_closed(service):
    body = message(noise())
    (first,) = post(service, "/v1/messages", body=body).json()["rounds"]
    service.store.pool.shards.close(first)
    reply = post(service, "/v1/messages", body=message(noise()) + body)
    assert reply.json() == {"rounds": [first + 1, first]}


def test_a_phone_that_withdraws_leaves_no_trace_in_the_sums(service):
    send(service, noise())
    before = service.pooled().terms.tolist()
    first, second = noise(LARGEST_TERM // 2), noise(LARGEST_TERM // 2)
    send(service, first)
    send(service, second - first)
    assert service.pooled().terms.tolist() != before
    send(service, -second)
    assert service.pooled().terms.tolist() == before


def test_any_order_gives_the_same_sums_bit_for_bit(service):
    changes = [noise() for _ in range(60)]
    for pieces in (1, 7, 60):
        before = service.pooled()
        for piece in np.array_split(rng.permutation(len(changes)), pieces):
            send(service, *(changes[index] for index in piece))
        assert (service.pooled() - before).terms.tolist() == total(changes).terms.tolist()


@pytest.mark.parametrize(
    ("body", "expected", "cause"),
    [
        (b"", (400, "wrong_size"), "got 0"),
        (GOOD[:-1], (400, "wrong_size"), f"got {len(GOOD) - 1}"),
        (GOOD + b"\n", (400, "wrong_size"), "1 bytes are left"),
        (GOOD + bytes(50), (400, "wrong_size"), "50 bytes are left"),
        (b"{" + GOOD[1:], (400, "malformed"), "not an epipool message"),
        (GOOD[:3] + b"\x09" + GOOD[4:], (400, "wrong_version"), "got 9"),
        (message(noise(layout=OTHER), layout=OTHER), (409, "wrong_model"), OTHER.fingerprint.hex()),
        (GOOD + message(noise(layout=GROWN), layout=GROWN), (409, "wrong_model"), "message 2"),
        (GOOD + message(noise(), DAY - 15), (410, "expired"), str(DAY - 15)),
        (GOOD + message(noise(), DAY + 3), (400, "from_the_future"), str(DAY + 3)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_names_its_cause_and_changes_nothing(service, body, expected, cause):
    service.store.pool.fold()
    before = dump(service.store.redis)
    reply = post(service, "/v1/messages", body=body)
    assert refusal(reply) == expected
    assert cause in reply.json()["error"]["message"]
    assert dump(service.store.redis) == before


@pytest.mark.parametrize("day", [DAY - 14, DAY + 2])
def test_the_oldest_and_newest_days_are_accepted(service, day):
    assert post(service, "/v1/messages", body=message(noise(), day)).status == 200


@pytest.mark.parametrize("route", ["/v1/messages", "/v1/keys"])
def test_an_oversized_body_is_refused_before_it_is_sent(service, route):
    with socket.create_connection(("127.0.0.1", service.settings.port), timeout=10) as link:
        link.sendall(
            f"POST {route} HTTP/1.1\r\nHost: x\r\nContent-Length: {10**11}\r\n\r\n".encode()
        )
        assert link.recv(4096).startswith(b"HTTP/1.1 413")


def test_an_endless_body_is_refused_as_it_passes_the_limit(service):
    chunk = bytes(257 * message_size(LAYOUT, MOST_DAYS))
    with socket.create_connection(("127.0.0.1", service.settings.port), timeout=10) as link:
        link.sendall(b"POST /v1/messages HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n")
        link.sendall(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        assert link.recv(4096).startswith(b"HTTP/1.1 413")


def test_a_body_in_chunks_is_read_whole(service):
    before, change = service.pooled(), noise()
    body = message(change)
    pieces = (body[start : start + 100] for start in range(0, len(body), 100))
    assert post(service, "/v1/messages", body=pieces).status == 200
    assert service.pooled() - before == change


def test_sums_do_not_wrap_at_64_bits(store):
    change = Likelihood(LAYOUT.schema, np.full_like(noise().terms, LARGEST_TERM))
    nearly_full = Sums(
        1, Likelihood(LAYOUT.schema, np.full(len(change.terms), 2**63 - 5, dtype=object))
    )
    shard = store.pool.shards.all[0]
    for key, value in ((shard.sums, nearly_full.encode()), (shard.counts, 1)):
        store.redis.read("HSET", key, 1, value)
    store.pool.accept(arrivals([change] * 30))
    assert set(store.pooled().terms.tolist()) == {2**63 - 5 + 30 * LARGEST_TERM}


def test_racing_folders_fold_each_message_once(store):
    changes = [noise() for _ in range(900)]
    with ThreadPoolExecutor(4) as threads:
        for start in range(0, len(changes), 100):
            store.pool.accept(arrivals(changes[start : start + 100]))
            list(threads.map(lambda _: Store(store.redis).pool.fold(), range(4)))
    assert store.sums() == Sums(900, total(changes))
    assert store.pool.backlog() == [0, 0, 0]


def test_a_forgotten_id_never_counts_again_even_if_the_limit_is_raised(store):
    old = arrivals([noise()])
    store.pool.accept(old)
    store.pool.shards.forget(before_day=DAY + 1)
    assert not any(str(DAY) in key for key in store.redis.keys(""))
    assert store.pool.accept(old) == [FORGOTTEN]
    assert store.sums().messages == 1


def test_a_new_kind_of_test_keeps_the_sums_and_the_older_phones(store):
    old, late, new = noise(), noise(), noise(layout=GROWN)
    store.pool.accept(arrivals([old]))
    assert store.models.set(replace(MODEL, layout=GROWN)) == 2
    assert store.pooled() == old
    store.pool.accept(arrivals([late]) + arrivals([new], GROWN))
    assert store.pooled() == old + late + new
    assert store.models.previous().layout == LAYOUT


@pytest.mark.parametrize("layout", [LAYOUT, OTHER])
def test_a_layout_that_would_change_the_meaning_of_the_sums_is_refused(store, layout):
    store.models.set(replace(MODEL, layout=GROWN))
    with pytest.raises(ModelError, match="can only add"):
        store.models.set(replace(MODEL, layout=layout))
    assert store.models.current().layout == GROWN
