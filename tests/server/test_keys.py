import base64

import pytest

from epipool_models.protocol.key_batch import decode_batch
from epipool_models.protocol.signing import SIGNATURE_HEADER, SignatureError, Signed, verify
from epipool_server.clock import DAY_SECONDS
from tests.server.helpers import (
    DAY,
    NOON,
    dump,
    get,
    key,
    local,
    payload,
    post,
    refusal,
    text,
    upload,
)


def sealed(service):
    """The next batch, as key -> payload."""
    number = service.seal_keys()
    entries = decode_batch(get(service, f"/v1/keys/{number}").data).entries
    return number, {text(entry.key): text(entry.payload) for entry in entries}


def test_a_batch_is_signed_sorted_and_immutable(service):
    service.seal_keys()
    keys = [key(DAY - 1 - index % 3) for index in range(20)]
    (number,) = set(upload(service, *keys))
    assert refusal(get(service, f"/v1/keys/{number}")) == (404, "not_found")
    assert service.seal_keys() == number
    reply = get(service, f"/v1/keys/{number}?pool={service.store.pool_id}")
    verify(service.signing_key, Signed.BATCH, reply.data, reply.headers[SIGNATURE_HEADER])
    with pytest.raises(SignatureError):
        verify(service.signing_key, Signed.PUBLICATION, reply.data, reply.headers[SIGNATURE_HEADER])
    expected = [
        (base64.b64decode(k["key"]), k["day"], base64.b64decode(k["payload"])) for k in keys
    ]
    assert decode_batch(reply.data).entries == tuple(sorted(expected))
    assert "immutable" in reply.headers["Cache-Control"]

    upload(service, key())
    service.store.board.seal(DAY, number)  # as a slow second worker would
    assert get(service, f"/v1/keys/{number}").data == reply.data
    span = {"version": 1, "first": 1, "last": number, "sliced": True}
    assert get(service, "/v1/keys").json() == span
    unchanged = {"If-None-Match": reply.headers["ETag"]}
    assert get(service, f"/v1/keys/{number}", headers=unchanged).status == 304


def test_only_the_first_publisher_revises(service):
    first = key()
    (batch,) = upload(service, first)
    service.seal_keys()
    second = first | {"revision": 1, "payload": payload()}
    assert upload(
        service,
        second | {"secret": text(bytes(16))},
        second | {"secret": text(bytes(16)), "day": DAY - 2},
        first,
        first | {"payload": payload()},
        second,
        first,
    ) == ["not_owner", "wrong_day", batch, "conflict", batch + 1, "superseded"]
    assert sealed(service) == (batch + 1, {first["key"]: second["payload"]})
    assert upload(service, second) == [batch + 1]
    assert sealed(service) == (batch + 2, {})


def test_a_revision_before_sealing_replaces_the_payload(service):
    service.seal_keys()
    first = key()
    second = first | {"revision": 5, "payload": payload()}
    upload(service, first, second)
    assert sealed(service)[1] == {first["key"]: second["payload"]}


def test_one_bad_key_does_not_fail_the_others(service):
    service.seal_keys()
    good = [key(), key()]
    bad = [key(payload=text(bytes(255))), key(key="é"), key(day="1"), key(revision=-1), None, {}]
    results = upload(service, good[0], *bad, key(DAY - 15), key(DAY), good[1])
    number, entries = sealed(service)
    assert results == [number, *["malformed"] * len(bad), "expired", "too_early", number]
    assert entries.keys() == {each["key"] for each in good}


def test_an_empty_upload_gets_an_empty_list(service):
    assert upload(service) == []


def test_a_key_is_public_only_two_hours_after_its_day(service):
    yesterdays = key()
    service.clock.set(DAY * DAY_SECONDS + 7199)
    assert upload(service, yesterdays) == ["too_early"]
    service.clock.advance(1)
    assert upload(service, yesterdays) == [service.seal_keys()]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (b"", (400, "malformed")),
        (b"\xff", (400, "malformed")),
        (b"[" * 50_000, (400, "malformed")),
        (b'{"keys": []}', (400, "malformed")),
        (b'{"version": 2, "keys": []}', (400, "wrong_version")),
        (b'{"version": 1, "keys": [%b]}' % b",".join([b"0"] * 129), (413, "too_large")),
    ],
    ids=range(6),
)
def test_a_bad_upload_is_refused(service, body, expected):
    assert refusal(post(service, "/v1/keys", body=body)) == expected


def test_the_secret_is_not_stored(service):
    made = key()
    upload(service, made)
    secret = base64.b64decode(made["secret"])
    assert not any(
        secret in v for held in dump(service.store.redis).values() for v in held.values()
    )


def test_the_worker_seals_by_time_and_size_and_forgets_old_keys():
    with local(batch_keys=3) as service:

        def span():
            service.worker.keep_house()
            return service.store.board.span()

        service.clock.set(NOON)
        made = key()
        upload(service, made, key())
        assert span() == (1, 0)
        upload(service, key())
        assert span() == span() == (1, 1)
        service.clock.advance(3600)
        assert span() == span() == (1, 2)
        service.clock.advance(days=13)
        assert span() == (1, 3)
        assert upload(service, made) == [1]
        service.clock.advance(days=1)
        assert span() == (3, 4)
        assert refusal(get(service, "/v1/keys/1")) == (410, "expired")
        assert base64.b64decode(made["key"]).hex() not in "".join(
            (field + value).hex()
            for held in dump(service.store.redis).values()
            for field, value in held.items()
        )
