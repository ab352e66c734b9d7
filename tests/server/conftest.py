from contextlib import closing

import pytest

from epipool_server.refit.effort import DRAFT
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.store import Store
from epipool_server.store.redis.connection import Connection
from tests.server.helpers import MODEL, NOON, local


@pytest.fixture(scope="module")
def refitter(refitter):
    """These tests are about what surrounds a refit, so brief ones will do."""
    effort, refitter.effort = refitter.effort, DRAFT
    yield refitter
    refitter.effort = effort


@pytest.fixture(scope="module")
def shared_service():
    with local() as service:
        yield service


@pytest.fixture
def service(shared_service):
    """Shared by a module's tests, so they look at changes, not totals. It has no posterior."""
    shared_service.clock.set(NOON)
    return shared_service


@pytest.fixture
def redis(tmp_path):
    with (
        EmbeddedRedis(tmp_path / "redis", durable=False) as server,
        closing(Connection(server.url)) as connection,
    ):
        yield connection


@pytest.fixture
def store(redis):
    return Store.create(redis, MODEL, shards=3)
