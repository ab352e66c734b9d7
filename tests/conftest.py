import gc
import os
from pathlib import Path

import pytest

# As the command does: PyMC leaves millions of objects, and each collection scans them.
gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data sets, whose licences keep them out of the project."""
    folder = os.environ.get("EPIPOOL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set EPIPOOL_DATA to the folder of published data sets (docs/validation.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def refitter():
    """One for the whole run, so that each model is compiled once."""
    from epipool_server.refit import Refitter

    return Refitter()


@pytest.fixture
def compiled():
    """The inner loops as a study runs them. `test_derivatives` holds NumPy's to these."""
    from epipool_client.inference.jit import accelerate

    accelerate()
    yield
    accelerate(enabled=False)
