"""`epipool serve` as two organisations would run it, and as one would for a trial."""

import base64
import sys
from contextlib import suppress

import pytest
import urllib3

from epipool.cli import main
from epipool_client import Phone
from epipool_server.runtime.serve import reach_redis
from epipool_server.settings import Settings
from epipool_server.store import Store
from tests.server.helpers import MODEL, get
from tests.server.test_serve import serving
from tests.support.processes import descendants, is_gone
from tests.support.waiting import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def is_ready(server):
    with suppress(urllib3.exceptions.HTTPError):
        return get(server, "/readyz").status == 200


def test_a_leader_and_a_helper_that_are_started_apart(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("EPIPOOL_AGGREGATOR_SECRET", "shared-by-the-two-servers")
    with reach_redis(Settings(data_dir=str(tmp_path / "leader")), create=True) as redis:
        key = Store.create(redis, MODEL, shards=2, private=True).public_key
    least = ["--min-batch", "2"]
    with (
        serving(tmp_path / "helper", "--role", "helper", *least) as helper,
        serving(tmp_path / "leader", "--private", "--helper-url", helper.url, *least) as leader,
    ):
        helper_key = base64.b64decode(get(helper, "/v1/helper/key").json()["key"])
        wait_for(lambda: is_ready(leader), 300)
        for _ in range(2):
            with Phone(None, leader.url, key, helper_key=helper_key) as phone:
                report = phone.sync()
                assert (report.problems, report.messages_sent) == ([], 1)
        assert main(["admin", "round", "--data", str(tmp_path / "leader")]) == 0
        assert "Published round 1, on 2 new messages" in capsys.readouterr().out
        assert get(helper, "/v1/posterior").status == 404


def test_one_command_starts_both_and_keeps_the_helpers_key(tmp_path):
    said = []
    for _ in range(2):
        with serving(tmp_path, "--private") as server:
            started = descendants(server.process.pid)
            server.process.terminate()
            errors = server.process.stderr.read()
        wait_for(lambda started=started: all(map(is_gone, started)), 20)
        assert "only good for a trial" in errors
        said += [line for line in errors.splitlines() if "the helper's key is" in line]
    assert said == [said[0]] * 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--epsilon", "3"], "--private"),
        (["--private", "--epsilon", "3", "--releases", "57"], "use fewer"),
        (["--role", "helper"], "EPIPOOL_AGGREGATOR_SECRET"),
        (["--private", "--role", "web"], "--helper-url"),
        (["--private", "--port", "0", "--snapshot-curves", "incubaton"], "'incubaton'"),
    ],
)
def test_a_mistaken_setting_is_named(tmp_path, capsys, flags, words):
    assert main(["serve", "--data", str(tmp_path), *flags]) == 2
    assert words in capsys.readouterr().err
