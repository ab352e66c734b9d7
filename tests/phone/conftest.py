import pytest

from tests.support.world import world


@pytest.fixture(scope="session")
def shared_world():
    with world() as town:
        yield town


@pytest.fixture
def town(shared_world):
    """One server for many tests, with fixed curves. Each begins at noon, on an empty board."""
    shared_world.service.seal_keys()
    shared_world.service.clock.set((shared_world.now // 86_400 + 20.5) * 86_400)
    shared_world.service.expire()
    shared_world.service.run_round()
    yield shared_world
    shared_world.phones.close()
