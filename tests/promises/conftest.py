import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.released import RELEASES, unpack


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def released(release, pytestconfig):
    """Kept between runs, with all that its code has compiled."""
    cache = pytestconfig.cache.mkdir("releases")
    if not (folder := cache / release).exists():
        if not unpack(fresh := Path(tempfile.mkdtemp(dir=cache)), release):
            pytest.skip(f"the git history lacks {release}; the recorded files and traffic stand in")
        with suppress(OSError):  # another worker was first
            fresh.rename(folder)
    return folder
