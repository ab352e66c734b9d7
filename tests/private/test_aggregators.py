"""Both aggregators, over HTTP, with reports whose snapshots are known."""

import base64
import json
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
import pytest
import urllib3
from hypothesis import given
from hypothesis import strategies as st

from epipool_models.errors import FormatError
from epipool_models.private.projection import Projection
from epipool_models.private.report import HEADER_BYTES, HELPER, LEADER, Report, encoded
from epipool_server.errors import SetupError
from epipool_server.private.aggregator import bearer_of, derived, vdaf_of
from epipool_server.private.helper import Helper
from epipool_server.private.leader import Leader
from epipool_server.store import Store, connect, names
from epipool_server.store.redis.calls import command
from tests.server.helpers import faint, message, post
from tests.server.test_fuzzing import anywhere, damaged, seeded
from tests.support.reports import Sender, storm
from tests.support.world import world

LEAST = 3


@pytest.fixture(scope="module")
def shared():
    with world(private=True, min_batch=LEAST) as town:
        yield town.service


@pytest.fixture
def service(shared):
    """With an empty epoch open."""
    if not shared.run_round().published:
        filled(Sender(shared, seed=shared.store.rounds.head().published))
        assert shared.run_round().published
    return shared


def filled(sender, count=LEAST):
    snapshots = [sender.snapshot() for _ in range(count)]
    assert sender.post(*map(sender.report, snapshots)) == ["accepted"] * count
    return np.sum(snapshots, axis=0)


def released(service, projection):
    total, count = Leader(service.store, service.settings).release(projection)
    return total.tolist(), count


def ask_helper(service, route, bearer=None, **content):
    bearer = bearer or bearer_of(service.settings.aggregator_secret)
    return urllib3.request(
        "POST",
        f"{service.settings.helper_url}/v1/helper/{route}",
        json={"version": 1, **content},
        headers={"Authorization": f"Bearer {bearer}"},
    )


def flipped(data, at=-1):
    changed = bytearray(data)
    changed[at] ^= 1
    return bytes(changed)


def test_bad_reports_are_refused_and_leave_the_sum_as_it_was(service):
    sender = Sender(service, seed=100)
    projection, vdaf, total = sender.projection, vdaf_of(sender.projection), filled(sender)

    def new():
        return sender.report(sender.snapshot())

    def out_of_range(bit):
        elements = encoded(projection, vdaf, sender.snapshot()).copy()
        elements[5] = bit
        return Report.of(projection, vdaf, elements, sender.keys, sender.rng.bytes)

    def sealed_to(keys):
        elements = encoded(projection, vdaf, sender.snapshot())
        return Report.of(projection, vdaf, elements, keys, sender.rng.bytes)

    first, one = sender.report(snapshot := sender.snapshot()), new()
    same_id = Report.of(
        projection,
        vdaf,
        encoded(projection, vdaf, snapshot),
        sender.keys,
        lambda size: first.id if size == len(first.id) else sender.rng.bytes(size),
    )
    expected = [
        (first, "accepted"),
        (first, "accepted"),
        (same_id, "repeated"),
        (out_of_range(2), "invalid"),
        (out_of_range(vdaf.field.modulus - 1), "invalid"),
        (new()._replace(for_helper=bytes(len(one.for_helper))), "invalid"),
        (new()._replace(for_helper=one.for_helper), "invalid"),
        (sealed_to(sender.keys[:1] * 2), "invalid"),
        (sealed_to(sender.keys[1:] * 2), "malformed"),
        (one._replace(for_leader=b""), "malformed"),
        (one._replace(for_leader=one.for_leader[:-8]), "malformed"),
        (one._replace(for_leader=flipped(one.for_leader, 99)), "malformed"),
        (one._replace(public=flipped(one.public)), "malformed"),
        (one._replace(id=flipped(one.id)), "malformed"),
        (one._replace(projection_name=flipped(projection.name)), "epoch_closed"),
    ]
    reports, codes = zip(*expected, strict=True)
    assert sender.post(*reports) == list(codes)
    assert [sender.post(report)[0] for report in reports] == list(codes)
    for body in (b"", one.encode()[:-1], one.encode() + b"?", flipped(one.encode(), 3)):
        assert post(service, "/v1/reports", body=body).status == 400
    assert released(service, projection) == ((total + snapshot).tolist(), LEAST + 1)


def test_a_report_that_the_helper_missed_counts_once_it_is_back(service):
    sender = Sender(service, seed=101)
    total, late = filled(sender), sender.report(snapshot := sender.snapshot())
    service.helper.web.kill()
    assert post(service, "/v1/reports", body=late.encode()).status == 503
    assert service.store.status()["new_messages"] == LEAST
    service.helper.web.restart()
    service.helper.web.wait_until(service.helper.launch.web_answers)
    assert released(service, sender.projection) == ((total + snapshot).tolist(), LEAST + 1)
    assert sender.post(late) == ["accepted"]


def test_an_epoch_is_released_once_and_never_below_the_minimum(service):
    sender = Sender(service, seed=102)
    projection, total = sender.projection, filled(sender, LEAST - 1)
    outcome = service.run_round()
    assert (outcome.status, outcome.reason[:9]) == ("skipped", "2 reports")

    def asked(projection):
        reports, checksum, _ = service.store.reports.tally(sender.projection.name)
        text = json.dumps(projection.to_json())
        return ask_helper(
            service, "release", frame=text, reports=reports, checksum=f"{checksum:064x}"
        )

    # A leader that does not keep to the minimum, or states another.
    assert asked(projection).json()["error"]["code"] == "too_few"
    assert asked(replace(projection, min_batch=1)).status == 409
    total += filled(sender, 1)
    share = asked(projection).json()["share"]
    assert sender.post(sender.report(sender.snapshot())) == ["invalid"]
    assert asked(projection).json()["share"] == share
    assert released(service, projection) == (total.tolist(), LEAST)


def test_the_helper_keeps_its_own_minimum():
    with world(private=True, min_batch=LEAST) as town:
        sender, settings = Sender(town.service), town.service.helper.launch.settings
        filled(sender)
        with closing(connect(settings)) as redis:
            helper = Helper(redis, replace(settings, min_batch=LEAST + 1))
            with pytest.raises(Exception, match="has 3 reports, and needs 4"):
                helper.release(sender.projection, *helper.reports.tally(sender.projection.name)[:2])


def test_an_epoch_that_one_aggregator_has_lost_part_of_is_discarded(service):
    sender, before = Sender(service, seed=103), service.pooled()
    filled(sender, 2 * LEAST)
    with closing(connect(service.helper.launch.settings)) as redis:
        states = [
            key
            for key in redis.keys(names.PREFIX)
            if sender.projection.name.hex() + ":state" in key
        ]
        redis.write(command("DEL", states[0]))
    outcome = service.run_round()
    assert (outcome.published, outcome.new_messages, service.pooled()) == (True, 0, before)
    assert Sender(service).projection.epoch > sender.projection.epoch


def test_a_void_brings_back_the_earlier_sum_and_discards_the_open_epoch(service):
    sender, before = Sender(service, seed=104), service.pooled()
    filled(sender, LEAST + 1)
    number = service.run_round().publication.round
    assert service.pooled().tally("phones") == LEAST + 1
    sender.refresh()
    assert service.void(number).published
    assert service.pooled() == before
    assert sender.post(sender.report(sender.snapshot())) == ["epoch_closed"]


def test_neither_server_holds_a_snapshot_or_can_open_the_others_share(service):
    sender = Sender(service, seed=105)
    report = sender.report(np.zeros(len(sender.projection.limits), dtype=int))
    assert sender.post(report) == ["accepted"]
    with closing(connect(settings := service.helper.launch.settings)) as redis:
        tallies = [Helper(redis, settings).reports, service.store.reports]
        shares = [each.tally(sender.projection.name).total for each in tallies]
        helpers_key = redis.read("HGET", names.HELPER, "key")
    assert all(np.mean(share > 2**56) > 0.95 for share in shares)
    assert set(vdaf_of(sender.projection).field.add(*shares).tolist()) == {sender.projection.unit}
    leaders_key = derived(service.store.token_seed, "leader key")
    assert report.share(LEADER, leaders_key)
    for who, key in ((HELPER, leaders_key), (LEADER, helpers_key)):
        with pytest.raises(FormatError):
            report.share(who, key)


def test_each_kind_of_pool_refuses_the_others_input(service):
    reply = post(service, "/v1/messages", body=message(faint()))
    assert (reply.status, reply.json()["error"]["code"]) == (409, "private_pool")
    report = (sender := Sender(service)).report(sender.snapshot())
    with world() as clear:
        reply = post(clear.service, "/v1/reports", body=report.encode())
        assert (reply.status, reply.json()["error"]["code"]) == (409, "clear_pool")
        with closing(connect(clear.service.settings)) as redis:
            with pytest.raises(SetupError, match="was made clear"):
                Store.create(redis, clear.service.store.models.current(), 2, private=True)
            with pytest.raises(SetupError, match="needs one of its own"):
                Helper(redis, clear.service.settings)


@pytest.mark.parametrize("route", ["minimum", "reports", "release"])
def test_only_the_leader_can_ask_the_helper(shared, route):
    assert ask_helper(shared, route, bearer=shared.settings.aggregator_secret).status == 401


@pytest.fixture(scope="module")
def sample(shared):
    sender = Sender(shared, seed=106)
    return sender.projection, sender.report(sender.snapshot()).encode()


@seeded
@given(data=st.data())
def test_a_damaged_report_gets_no_5xx_and_never_counts(shared, sample, data):
    projection, whole = sample
    body = data.draw(damaged(whole)) if data.draw(st.booleans()) else anywhere(data.draw, whole)
    if body != whole:
        before, reply = (
            shared.store.status()["new_messages"],
            post(shared, "/v1/reports", body=body),
        )
        assert reply.status == 400 or reply.json()["results"][0]["status"] == "refused"
        assert shared.store.status()["new_messages"] == before
    item = base64.b64encode(body[: HEADER_BYTES + data.draw(st.integers(0, 64))]).decode()
    text = json.dumps(replace(projection, pool="another").to_json())
    reply = ask_helper(shared, "reports", frame=text, reports=[item])
    assert reply.status == 400 or reply.json() == {"accepted": [False]}


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=8), st.lists, max_leaves=4
)


@seeded
@given(data=st.data())
def test_a_damaged_projection_is_refused_or_usable(sample, data):
    document = sample[0].to_json()
    document[data.draw(st.sampled_from(sorted(document)))] = data.draw(JSON)
    with suppress(FormatError):
        projection = Projection.from_json(document)
        snapshot = projection.snapshot(
            np.full(len(projection.limits), 9.0), np.random.default_rng(0)
        )
        assert projection.likelihood(*projection.parts(snapshot), 1).tally("phones") == 1
        assert np.abs(snapshot).max() <= projection.unit


def test_kills_of_both_servers_lose_and_double_nothing(tmp_path):
    result = storm(tmp_path, reports=240, kills=5, min_batch=40)
    assert not any(result.faults.values()), result.faults
    assert result.released >= 40
