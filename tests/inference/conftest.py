import pytest

from epipool_client.inference.jit import accelerate


@pytest.fixture(autouse=True)
def as_on_a_phone():
    """A study elsewhere in this process may have switched the compiled loops on."""
    accelerate(enabled=False)
