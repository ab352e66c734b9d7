import json
import os
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epipool_client.network.tokens import TokenRequest, enrolment, new_credential
from epipool_models.errors import FormatError
from epipool_models.protocol.signing import (
    SIGNATURE_HEADER,
    SignatureError,
    new_private_key,
    public_key,
)
from epipool_models.protocol.tokens import TOKEN_HEADER
from tests.server.helpers import (
    DAY,
    NOON,
    as_operator,
    dump,
    get,
    key,
    local,
    message,
    noise,
    post,
    refusal,
    text,
)

HOOK = """
def check(proof):
    if proof == "unreachable":
        raise OSError(proof)
    return proof == "genuine"
"""


@pytest.fixture(scope="module")
def shared_service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hook")
    (folder / "attestation.py").write_text(HOOK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        with local(tokens=True, enrolment_hook="attestation:check") as service:
            patch.undo()
            yield service


@pytest.fixture(scope="module")
def request_for_tokens(shared_service):
    shared_service.clock.set(NOON)
    return order(shared_service, new_credential())


def enrol(service, credential, **offer):
    return post(service, "/v1/devices", body=enrolment(credential, **offer))


def device(service):
    credential = new_credential()
    assert enrol(service, credential, code=service.enrolment_codes(1)[0]).status == 200
    return credential


def order(service, credential, day=DAY, server_key=None):
    reply = get(service, f"/v1/tokens/{day}")
    signature = reply.headers[SIGNATURE_HEADER]
    return TokenRequest(credential, day, reply.data, signature, server_key or service.signing_key)


def tokens(service, purpose, day=DAY):
    request = order(service, device(service), day)
    issued = request.finish(post(service, "/v1/tokens", body=request.body).data)
    return [token for token in issued if token.purpose == purpose]


def pay(service, token, body, route="/v1/messages"):
    return post(service, route, body=body, headers={TOKEN_HEADER: token.header(body)})


def test_a_token_pays_for_one_message_and_its_retries(service):
    first, second = tokens(service, "messages")
    before, change = service.pooled(), noise()
    body = message(change)
    assert refusal(post(service, "/v1/messages", body=body)) == (401, "token_needed")
    receipt = pay(service, first, body).json()
    assert pay(service, first, body).json() == receipt
    assert refusal(pay(service, first, message(noise()))) == (403, "token_spent")
    assert pay(service, second, body).json() == receipt
    assert service.pooled() - before == change


def test_each_message_of_a_relay_needs_its_own_token(service):
    first, second = tokens(service, "messages")
    (third, _) = tokens(service, "messages")
    bodies, before = [message(noise()), message(noise())], service.store.sums().messages

    def relay(*paying):
        header = ",".join(token.header(body) for token, body in zip(paying, bodies, strict=False))
        return post(service, "/v1/messages", body=b"".join(bodies), headers={TOKEN_HEADER: header})

    assert refusal(relay(first)) == (401, "token_needed")
    assert refusal(relay(third, third)) == (403, "token_spent")
    assert service.store.sums().messages == before
    assert relay(first, second).status == 200


def test_a_token_is_good_only_for_its_body_purpose_and_day(service):
    (token, _), (tomorrows, _) = tokens(service, "messages"), tokens(service, "messages", DAY + 1)
    body = message(noise())
    for header in (token.header(message(noise())), "?", "AAAA"):
        reply = post(service, "/v1/messages", body=body, headers={TOKEN_HEADER: header})
        assert refusal(reply) == (401, "bad_token")
    keys = json.dumps({"version": 1, "keys": [key()]}).encode()
    assert refusal(pay(service, token, keys, "/v1/keys")) == (401, "bad_token")
    assert pay(service, tokens(service, "keys")[0], keys, "/v1/keys").status == 200
    assert refusal(pay(service, tomorrows, body)) == (401, "token_of_other_day")
    service.clock.advance(days=1)
    assert refusal(pay(service, token, body)) == (401, "token_of_other_day")
    assert refusal(pay(service, replace(token, day=DAY + 1), body)) == (401, "bad_token")
    assert pay(service, tomorrows, body).status == 200


def test_a_device_gets_one_allowance_a_day(service):
    credential = device(service)
    request = order(service, credential)
    greedy = json.loads(request.body)
    greedy["messages"] += greedy["keys"]
    assert refusal(post(service, "/v1/tokens", json=greedy)) == (403, "over_allowance")
    first, again = (post(service, "/v1/tokens", body=request.body).data for _ in range(2))
    assert request.finish(first) == request.finish(again)
    another = order(service, credential)
    assert refusal(post(service, "/v1/tokens", body=another.body)) == (409, "already_issued")
    ahead = json.loads(another.body) | {"day": DAY + 2}
    assert refusal(post(service, "/v1/tokens", json=ahead)) == (404, "wrong_day")
    stranger = order(service, new_credential())
    assert refusal(post(service, "/v1/tokens", body=stranger.body)) == (403, "not_enrolled")


def test_a_phone_refuses_tokens_that_could_single_it_out(service):
    credential = device(service)
    with pytest.raises(SignatureError):
        order(service, credential, server_key=public_key(new_private_key()))
    request = order(service, credential)
    under_another_key = json.loads(request.body) | {"day": DAY + 1}
    with pytest.raises(FormatError, match="do not verify"):
        request.finish(post(service, "/v1/tokens", json=under_another_key).data)


def test_a_code_enrols_one_device_however_it_is_typed(service):
    order = {"json": {"count": 2}, "headers": as_operator(service)}
    code, spare = post(service, "/v1/admin/codes", **order).json()["codes"]
    credential = new_credential()
    typed = f" {code.lower().replace('-', ' ').replace('0', 'o').replace('1', 'l')}\n"
    assert enrol(service, credential, code=typed).status == 200
    assert enrol(service, credential, code=code).status == 200
    assert refusal(enrol(service, new_credential(), code=code)) == (403, "bad_code")
    service.clock.advance(days=31)
    assert refusal(enrol(service, new_credential(), code=spare)) == (403, "bad_code")


def test_the_operators_hook_judges_proofs(service):
    assert enrol(service, new_credential(), proof="genuine").status == 200
    assert refusal(enrol(service, new_credential(), proof="forged")) == (403, "bad_proof")
    assert refusal(enrol(service, new_credential(), proof="unreachable")) == (503, "unavailable")
    assert refusal(enrol(service, new_credential())) == (403, "bad_proof")


def test_the_store_holds_no_code_credential_or_token(service):
    credential, (code,) = new_credential(), service.enrolment_codes(1)
    enrol(service, credential, code=code)
    request = order(service, credential)
    token = request.finish(post(service, "/v1/tokens", body=request.body).data)[0]
    assert pay(service, token, message(noise())).status == 200
    everything = dump(service.store.redis).values()
    stored = b"".join(field + value for held in everything for field, value in held.items())
    for secret in (credential, code.replace("-", "").encode(), token.nonce, b"127.0.0.1"):
        assert secret not in stored


@settings(derandomize=True, database=None, max_examples=200, deadline=None)
@given(evaluated=st.binary(min_size=90, max_size=100) | st.binary(max_size=3))
def test_a_phone_refuses_any_garbled_reply(request_for_tokens, evaluated):
    reply = {"messages": [text(evaluated)] * 2, "keys": [text(evaluated)] * 4}
    for body in (json.dumps(reply).encode(), evaluated):
        with pytest.raises(FormatError):
            request_for_tokens.finish(body)
