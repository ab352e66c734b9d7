"""Every later release must open both aggregators' data, and a batch in slices.

Running this module writes the fixture, which is for a new version only.
"""

import base64
import gzip
import json
import tempfile
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from epipool_client.log.state import Posting
from epipool_models.private.report import Report
from epipool_models.protocol.slices import Index, Slice
from epipool_server.local import LOCAL_SETTINGS, LocalService
from epipool_server.private.leader import Leader
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.runtime.trial_helper import start_helper
from epipool_server.store import connect, names
from epipool_server.store.backup import back_up, restore
from tests.server.helpers import DAY, NOON, get, post, text
from tests.server.test_stored_formats import FIXTURES, MODEL
from tests.support.reports import Sender
from tests.support.world import KnownDisease, World

FIXTURE = FIXTURES / "private-and-slices-v1.json.gz"
SETTINGS = replace(LOCAL_SETTINGS, private=True, min_batch=2, aggregator_secret="s" * 16)


def steps(projection, times):
    return (np.arange(len(projection.limits)) % 7 - 3) * times


@contextmanager
def holding(folder, stored):
    def fill(url, hashes):
        with closing(connect(replace(SETTINGS, redis=url))) as redis:
            for key, field, value in hashes:
                redis.read("HSET", key, base64.b64decode(field), base64.b64decode(value))

    with ExitStack() as stack:
        with EmbeddedRedis(folder / "helper") as redis:
            fill(redis.url, stored["helper"])
        helper = start_helper(stack, SETTINGS, folder / "helper", durable=True)
        redis = stack.enter_context(EmbeddedRedis(folder / "leader", durable=False))
        fill(redis.url, stored["leader"])
        settings = replace(SETTINGS, redis=redis.url, helper_url=helper.launch.url)
        service = stack.enter_context(LocalService(MODEL, settings, refitter=KnownDisease()))
        service.clock.set(NOON)
        service.helper, service.helper_key = helper, helper.key
        yield service


def test_both_aggregators_go_on_from_the_middle_of_an_epoch(tmp_path):
    stored = json.loads(gzip.decompress(FIXTURE.read_bytes()))
    with holding(tmp_path, stored) as service:
        assert text(service.helper_key) == stored["helper_key"]
        assert service.pooled().tally("phones") == 2
        counted, journalled = (
            Report.first_of(base64.b64decode(each)) for each in stored["reports"]
        )
        sender = Sender(service)
        assert sender.post(counted, sender.report(steps(sender.projection, 4))) == ["accepted"] * 2
        total, count = Leader(service.store, service.settings).release(sender.projection)
        assert (total.tolist(), count) == (steps(sender.projection, 1 + 2 + 4).tolist(), 3)
        assert sender.post(journalled) == ["accepted"]
        assert service.run_round().new_messages == 3

        assert Index.decode(get(service, "/v1/keys/1/index").data).days == {7: {DAY - 1}}
        assert service.seal_keys() == 2
        for number in (1, 2):
            for name, letter in ((f"c7d{DAY - 1}", b"k"), ("m1", b"m")):
                found = Slice.decode(get(service, f"/v1/keys/{number}/slices/{name}").data)
                assert found.entries == [
                    (letter * 15 + bytes([number]), DAY - 1, bytes(range(256)))
                ]


def test_a_restored_leader_keeps_its_sum_and_discards_its_open_epoch(tmp_path):
    with holding(tmp_path, json.loads(gzip.decompress(FIXTURE.read_bytes()))) as service:
        pooled, epoch = service.pooled(), Sender(service).projection.epoch
        back_up(service.store, tmp_path / "backup", NOON)
        with EmbeddedRedis(tmp_path / "new", durable=False) as redis:
            settings = replace(service.settings, redis=redis.url, port=0)
            with closing(connect(settings)) as link:
                restore(link, tmp_path / "backup", settings, NOON)
            with LocalService(MODEL, settings, refitter=KnownDisease()) as restored:
                restored.helper_key = service.helper_key
                assert restored.run_round().published
                assert restored.pooled() == pooled
                sender = Sender(restored)
                assert sender.projection.epoch > epoch
                assert (
                    sender.post(*(sender.report(sender.snapshot()) for _ in "ab"))
                    == ["accepted"] * 2
                )
                assert restored.run_round().new_messages == 2


def write_fixture():
    def dump(settings):
        with closing(connect(settings)) as redis:
            keys = set(redis.keys(names.PREFIX)) - names.TRANSIENT
            return [[key, text(f), text(v)] for key in sorted(keys) for f, v in redis.scan(key)]

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        helper = start_helper(stack, SETTINGS, scratch, durable=False)
        settings = replace(SETTINGS, helper_url=helper.launch.url)
        service = stack.enter_context(LocalService(MODEL, settings, refitter=KnownDisease()))
        service.clock.set(NOON)
        service.publish_prior()
        service.helper_key, payload = helper.key, bytes(range(256))
        for number in (1, 2):
            if number == 2:  # which stays open
                service.seal_keys()
            World(service, stack).post(
                {
                    b"k" * 15 + bytes([number]): Posting(DAY - 1, payload, 0, (7,)),
                    b"m" * 15 + bytes([number]): Posting(DAY - 1, payload, 0, mailbox_tag=5),
                }
            )
        sender = Sender(service, seed=1)
        sender.post(*(sender.report(steps(sender.projection, 0)) for _ in range(2)))
        assert service.run_round().published
        sender.refresh()
        reports = [sender.report(steps(sender.projection, times)) for times in (1, 2)]
        sender.post(reports[0])
        helper.web.kill()
        assert post(service, "/v1/reports", body=reports[1].encode()).status == 503
        stored = {
            "leader": dump(service.settings),
            "helper": dump(helper.launch.settings),
            "helper_key": text(helper.key),
            "reports": [text(report.encode()) for report in reports],
        }
    FIXTURE.write_bytes(gzip.compress(json.dumps(stored).encode(), mtime=0))


if __name__ == "__main__":
    write_fixture()
