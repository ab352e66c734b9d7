import pytest

from tests.support.released import RELEASES, unpack


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def released(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp(release)
    if not unpack(folder, release):
        pytest.skip(f"the git history lacks {release}; the recorded files and traffic stand in")
    return folder
