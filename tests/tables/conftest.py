import pytest

from epipool.tables import ReadOptions, read_study


@pytest.fixture
def folder(tmp_path_factory):
    """Makes a new folder from {file name: text or bytes}."""

    def make(files):
        path = tmp_path_factory.mktemp("study")
        for name, content in files.items():
            (path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return make


@pytest.fixture
def read(folder):
    """Reads a study from the text of its tables."""

    def read_texts(people, tests=None, contacts=None, **options):
        files = {"people.csv": people, "tests.csv": tests, "contacts.csv": contacts}
        given = {name: text for name, text in files.items() if text is not None}
        return read_study(folder(given), ReadOptions(**options))

    return read_texts
