import pytest

from tests.support.released import RELEASE, unpack


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    if not unpack(folder):
        pytest.skip(f"the git history lacks {RELEASE}; the recorded files and traffic stand in")
    return folder
