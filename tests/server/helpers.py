import base64
from dataclasses import replace
from pathlib import Path

import numpy as np
import urllib3

from epipool_models.families.model import Model
from epipool_models.protocol.key_batch import PAYLOAD_BYTES
from epipool_models.protocol.message import LARGEST_TERM, Message
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.clock import DAY_SECONDS, today
from epipool_server.local import LOCAL_SETTINGS, LocalService

LAYOUT = Layout()
MODEL = Model(LAYOUT)
DAY = 20_000
NOON = (DAY + 0.5) * DAY_SECONDS

rng = np.random.default_rng(0)


def local(refitter=None, data_dir=None, **settings):
    return LocalService(MODEL, replace(LOCAL_SETTINGS, **settings), data_dir, refitter)


def call(service, method, route, **content):
    with urllib3.PoolManager(retries=False, timeout=30) as http:
        return http.request(method, service.url + route, **content)


def get(service, route, **content):
    return call(service, "GET", route, **content)


def post(service, route, **content):
    return call(service, "POST", route, **content)


def as_operator(service):
    return {"Authorization": f"Bearer {service.settings.operator_secret}"}


def refusal(reply):
    return reply.status, reply.json()["error"]["code"]


def noise(largest=LARGEST_TERM, layout=LAYOUT):
    return Likelihood(layout.schema, rng.integers(-largest, largest + 1, layout.schema.term_count))


def faint():
    """Too little to trouble a refit."""
    return noise(9)


def message(change, day=DAY, layout=LAYOUT):
    return Message(rng.bytes(16), day, layout, change).encode()


def send(service, *changes):
    """Send each change as a new message of the server's day, and return the receipts."""
    body = b"".join(message(change, today(service.clock)) for change in changes)
    reply = post(service, "/v1/messages", body=body)
    assert reply.status == 200, reply.data
    return reply.json()["rounds"]


def total(changes):
    """In Python's own integers, apart from the code under test."""
    columns = zip(*(change.terms.tolist() for change in changes), strict=True)
    return Likelihood(
        changes[0].schema, np.array([sum(column) for column in columns], dtype=object)
    )


def text(data):
    return base64.b64encode(data).decode()


def key(day=DAY - 1, **changes):
    made = {"key": text(rng.bytes(16)), "payload": payload(), "secret": text(rng.bytes(16))}
    return made | {"day": day, "revision": 0} | changes


def payload():
    return text(rng.bytes(PAYLOAD_BYTES))


def upload(service, *keys):
    """Each key's batch, or the code of its refusal."""
    reply = post(service, "/v1/keys", json={"version": 1, "keys": keys})
    assert reply.status == 200, reply.data
    return [result.get("batch") or result["code"] for result in reply.json()["results"]]


def documented_acl():
    """The words of the command that the manual gives for making a user."""
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()
    return next(line for line in page.splitlines() if line.startswith("ACL SETUSER")).split()


def dump(redis):
    """Everything in Redis that belongs to the pool."""
    keys = [key for key in redis.keys("") if not key.endswith(("lease", "heartbeat"))]
    return {key: dict(redis.scan(key)) for key in keys}
