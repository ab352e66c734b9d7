from contextlib import suppress

import numpy as np
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import PAYLOAD_BYTES, Entry, decode_batch, encode_batch
from epipool_models.protocol.message import HEADER_BYTES, Message
from epipool_models.protocol.signing import (
    SignatureError,
    Signed,
    new_private_key,
    public_key,
    sign,
    verify,
)
from epipool_models.protocol.slices import COMMON, Index, Slice
from epipool_models.protocol.tokens import Shown
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema
from epipool_server.sums import Sums
from tests.server.helpers import (
    LAYOUT,
    NOON,
    as_operator,
    get,
    local,
    message,
    noise,
    post,
)

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]
MESSAGE = message(noise())
BATCH = encode_batch(3, [Entry(bytes([n]) * 16, n, bytes(PAYLOAD_BYTES)) for n in range(2)])


@st.composite
def damaged(draw, whole):
    """`whole` with a stretch of its first bytes replaced, and perhaps cut short."""
    start = draw(st.integers(0, HEADER_BYTES))
    patch = draw(st.binary(max_size=8))
    end = start + draw(st.sampled_from([len(patch), len(patch), 0, 1]))
    data = whole[:start] + patch + whole[end:]
    return data[: draw(st.none() | st.integers(0, len(data)))]


@pytest.mark.parametrize("tokens", [False, True])
def test_no_request_in_the_openapi_document_gets_a_5xx_or_changes_the_pool(refitter, tokens):
    with local(refitter, tokens=tokens) as service:
        service.clock.set(NOON)
        service.publish_prior()
        service.seal_keys()
        schema = schemathesis.openapi.from_dict(get(service, "/openapi.json").json())
        schema.validate()
        operations = [found.ok() for found in schema.get_all_operations()]
        assert {"/v1/messages", "/v1/keys", "/v1/posterior"} <= {o.path for o in operations}
        assert "/v1/keys/{number}/slices/{name}" in {o.path for o in operations}
        for operation in operations:
            if tokens and not ("token" in operation.path or "devices" in operation.path):
                continue
            cases = [operation.as_strategy(generation_mode=m) for m in schemathesis.GenerationMode]

            @settings(seeded, max_examples=12, phases=[Phase.generate])
            @given(st.one_of(cases))
            def check(case):
                case.call_and_validate(service.url, headers=as_operator(service), checks=CHECKS)

            check()
        assert service.store.sums() == Sums.zero()


@seeded
@given(body=damaged(MESSAGE))
def test_a_damaged_message_counts_whole_or_not_at_all(service, body):
    before = service.store.sums()
    reply = post(service, "/v1/messages", body=body)
    after = service.store.sums()
    if reply.status == 200:
        change = Message.decode(body, LAYOUT).change
        assert after in (before, before + Sums.of([change]))
    else:
        assert 400 <= reply.status < 500
        assert after == before


@seeded
@given(damaged(BATCH))
def test_a_damaged_batch_is_refused_or_read_faithfully(data):
    with suppress(FormatError):
        batch = decode_batch(data)
        again = encode_batch(batch.number, batch.entries)
        assert len(again) == len(data)
        assert sorted(decode_batch(again).entries) == sorted(batch.entries)


ENTRIES = st.builds(
    Entry,
    st.binary(min_size=16, max_size=16),
    st.integers(0, 2**32 - 1),
    st.binary(min_size=PAYLOAD_BYTES, max_size=PAYLOAD_BYTES),
)


def anywhere(draw, whole):
    at = draw(st.integers(0, len(whole)))
    return whole[:at] + draw(st.binary(max_size=3)) + whole[at + draw(st.integers(0, 3)) :]


@seeded
@given(st.lists(ENTRIES, max_size=4), st.sampled_from(["c7d20000.2", "m1"]), st.data())
def test_a_slice_comes_back_exactly_and_a_damaged_one_is_refused_or_whole(entries, name, data):
    body = (whole := Slice(3, name, 3, entries)).encode()
    assert Slice.decode(body) == whole
    for broken in (data.draw(damaged(body)), anywhere(data.draw, body)):
        with suppress(FormatError):
            found = Slice.decode(broken).entries
            assert all((len(e.key), len(e.payload)) == (16, PAYLOAD_BYTES) for e in found)


@seeded
@given(
    st.dictionaries(st.integers(0, COMMON), st.frozensets(st.integers(20_000, 20_060), min_size=1)),
    st.frozensets(st.integers(0, 24)),
    st.data(),
)
def test_an_index_comes_back_exactly_and_a_damaged_one_never_crashes(days, bits, data):
    body = (index := Index(9, days, bits)).encode()
    assert Index.decode(body) == index
    for broken in (data.draw(damaged(body)), anywhere(data.draw, body)):
        with suppress(FormatError):
            assert len(Index.decode(broken).days) <= COMMON + 1


@seeded
@given(st.lists(st.integers(-(2**126), 2**126), min_size=6, max_size=6), st.data())
def test_stored_sums_come_back_exactly_or_not_at_all(terms, data):
    schema = Schema(("phones",), (("seeding", 1),))
    stored = Sums(len(terms), Likelihood(schema, np.array(terms, dtype=object))).encode()
    assert Sums.decode(stored, LAYOUT).likelihood.terms.tolist() == terms
    broken = data.draw(damaged(stored))
    with suppress(FormatError):
        assert Sums.decode(broken, LAYOUT).encode() == broken


@seeded
@given(st.text() | damaged(Shown(1, bytes(32), bytes(32)).encode().encode()).map(bytes.hex))
def test_arbitrary_text_is_neither_a_token_nor_a_signature(text):
    with pytest.raises(FormatError):
        Shown.decode(text)
    with pytest.raises(SignatureError):
        verify(public_key(bytes(32)), Signed.BATCH, BATCH, text)


@seeded
@given(damaged(BATCH))
def test_a_signature_covers_every_byte(data):
    private_key = new_private_key()
    signature = sign(private_key, Signed.BATCH, BATCH)
    if data == BATCH:
        verify(public_key(private_key), Signed.BATCH, data, signature)
    else:
        with pytest.raises(SignatureError):
            verify(public_key(private_key), Signed.BATCH, data, signature)
