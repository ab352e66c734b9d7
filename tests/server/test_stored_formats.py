"""Every later release must open these files. Running this module writes a new version's pair."""

import base64
import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from epipool_client.network.tokens import TokenRequest, enrolment
from epipool_models.families.model import Model
from epipool_models.protocol import legacy
from epipool_models.protocol.key_batch import decode_batch
from epipool_models.protocol.message import Message
from epipool_models.protocol.publication import Publication
from epipool_models.protocol.signing import SIGNATURE_HEADER, Signed, verify
from epipool_models.protocol.tokens import TOKEN_HEADER
from epipool_models.quadratic.daily import NO_DAYS, Daily
from epipool_models.quadratic.layout import Layout, Span
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema
from epipool_server import sums
from epipool_server.local import LOCAL_SETTINGS, LocalService
from epipool_server.refit.posterior import Draws, Posterior
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.store import names
from epipool_server.store.backup import back_up, restore
from epipool_server.store.pool import Arrival
from epipool_server.store.redis.connection import Connection
from tests.server.helpers import DAY, NOON, get, post, refusal, text

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = Model(Layout(incubation_steps=5, shedding=Span(-1, 3)))
SETTINGS = replace(LOCAL_SETTINGS, tokens=True, message_tokens=4, shards=3)
CREDENTIAL = bytes(range(32))
VERSION = sums.VERSION  # the newest among the formats in a pool


def steps(version, times):
    if version > legacy.LAST_VERSION:  # the fixture keeps the names that it was written with
        notes = FIXTURES / f"server-v{version}.json"
        schema = MODEL.layout.schema
        if notes.exists():
            schema = Schema.from_json(json.loads(notes.read_text())["schema"])
    else:
        schema = legacy.schema(MODEL.layout, version)
    daily = Daily(DAY - 2, np.arange(1, 7).reshape(2, 3) * times) if version > 1 else NO_DAYS
    return Likelihood(schema, (np.arange(schema.term_count) - 50) * times, daily)


def numbered(number, version=VERSION):
    return Message(
        bytes([number]) * 16, DAY, MODEL.layout, steps(version, number), version
    ).encode()


def upload(revision):
    key = {"key": b"k" * 16, "payload": bytes([revision]) * 256, "secret": b"s" * 16}
    key = {name: text(data) for name, data in key.items()} | {"day": DAY - 1, "revision": revision}
    return json.dumps({"version": 1, "keys": [key]}).encode()


def paid(service, route, body, header):
    return post(service, route, body=body, headers={TOKEN_HEADER: header})


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_pool_of_each_version_opens_and_goes_on(version, tmp_path):
    notes = json.loads((FIXTURES / f"server-v{version}.json").read_text())
    with EmbeddedRedis(tmp_path, durable=False) as redis, closing(Connection(redis.url)) as link:
        store = restore(link, FIXTURES / f"server-v{version}.backup", SETTINGS, NOON, 0, 0)
        assert store.pooled() == steps(version, 1 + 2)
        with LocalService(store.models.current(), replace(SETTINGS, redis=redis.url)) as service:
            service.clock.set(NOON)
            signing_key, headers = base64.b64decode(notes["signing_key"]), notes["headers"]
            reply = get(service, "/v1/posterior")
            verify(signing_key, Signed.PUBLICATION, reply.data, reply.headers[SIGNATURE_HEADER])
            assert Publication.decode(reply.data).round == 1
            assert b"Round 1" in get(service, "/").data
            assert get(service, "/v1/exports/draws.csv").data.count(b"incubation.median") == 8
            reply = get(service, "/v1/keys/1")
            verify(signing_key, Signed.BATCH, reply.data, reply.headers[SIGNATURE_HEADER])
            assert decode_batch(reply.data).entries == ((b"k" * 16, DAY - 1, bytes(256)),)

            for number in (1, 2):
                reply = paid(
                    service, "/v1/messages", numbered(number, version), headers[f"message {number}"]
                )
                assert reply.json() == {"rounds": [number]}
            reply = paid(service, "/v1/messages", numbered(9, version), headers["spent"])
            assert refusal(reply) == (403, "token_spent")
            reply = paid(service, "/v1/keys", upload(1), headers["revision 1"])
            assert reply.json()["results"] == [{"status": "accepted", "batch": 2}]
            assert (
                decode_batch(store.board.batch(service.seal_keys()).body).entries[0].payload[0] == 1
            )
            assert store.devices.is_enrolled(CREDENTIAL)
            assert (
                post(service, "/v1/devices", body=enrolment(bytes(32), notes["code"])).status == 200
            )

        # A backup has no inbox, but a Redis that was stopped for an upgrade may.
        for key, field, value in notes["unfolded"]:
            link.read("HSET", key, base64.b64decode(field), base64.b64decode(value))
        assert store.pool.sums(lambda number: number == 3).likelihood == steps(version, 3)


def thinned(record, count=8):
    """A whole record is a megabyte."""
    whole = Posterior.decode(record)

    def first(draws):
        named = (draws.parameters, draws.quantities)
        return Draws(
            *({k: v[:count] for k, v in each.items()} for each in named), draws.values[:count]
        )

    few = Posterior(
        whole.model, first(whole.draws), first(whole.prior), whole.diverging[:1, :count]
    )
    return few.encode(whole.model.to_json())


def write_fixtures():
    with LocalService(MODEL, SETTINGS) as service:
        service.clock.set(NOON)
        store, (used, code) = service.store, service.enrolment_codes(2)
        post(service, "/v1/devices", body=enrolment(CREDENTIAL, used))
        reply = get(service, f"/v1/tokens/{DAY}")
        order = TokenRequest(
            CREDENTIAL, DAY, reply.data, reply.headers[SIGNATURE_HEADER], store.public_key
        )
        tokens = order.finish(post(service, "/v1/tokens", body=order.body).data)
        headers = {"spent": tokens[0].header(numbered(9))}
        for step in (0, 1):
            body, name = numbered(step + 1), f"message {step + 1}"
            headers[name] = tokens[step].header(body)
            assert paid(service, "/v1/messages", body, headers[name]).status == 200
            body, name = upload(step), f"revision {step}"
            headers[name] = tokens[-1 - step].header(body)
            assert paid(service, "/v1/keys", body, headers[name]).status == 200
            if not step:
                assert service.run_round().published
                service.seal_keys()
        service.web.kill()
        for number in store.rounds.kept():
            record = thinned(store.rounds.file(number, "record"))
            store.redis.read("HSET", names.round_files(number), "record", record)
        stem = FIXTURES / f"server-v{VERSION}"
        back_up(store, stem.with_suffix(".backup"), NOON)
        store.pool.accept([Arrival(DAY, bytes([3]) * 16, numbered(3))])
        shard = store.pool.shards.of(bytes([3]) * 16)
        notes = {
            "signing_key": text(store.public_key),
            "code": code,
            "schema": MODEL.layout.schema.to_json(),
            "headers": headers,
            "unfolded": [
                [key, text(field), text(value)]
                for key in (shard.inbox, shard.counts)
                for field, value in store.redis.scan(key)
            ],
        }
        stem.with_suffix(".json").write_text(json.dumps(notes, indent=1) + "\n")


if __name__ == "__main__":
    write_fixtures()
