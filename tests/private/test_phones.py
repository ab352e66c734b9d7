"""Real phones in a private pool."""

import base64
import json
from contextlib import closing

import numpy as np
import pytest

from epipool_client import HttpTransport
from epipool_client.network.tokens import EpochTokenRequest
from epipool_client.pool import ledger
from epipool_models.private.budget import affordable
from epipool_server.private.noise import epsilon_of
from epipool_server.refit import RefitFailed
from epipool_server.store import connect, names
from epipool_server.store.redis.calls import command
from tests.phone.helpers import Line, fall_ill, state
from tests.server.helpers import post
from tests.support.reports import Sender
from tests.support.world import KnownDisease, world


def latest(town):
    rounds = town.service.store.rounds
    return rounds.publication(rounds.head().published)


def three_phones(town, **options):
    phones = [town.phone(**options) for _ in range(3)]
    town.meet(phones[0], phones[1], 8)
    town.next_day(4)
    fall_ill(phones[0])
    return phones


def test_the_pool_is_one_epochs_snapshots_and_each_phone_knows_its_share():
    with world(private=True, min_batch=3) as town:
        phones = three_phones(town)
        for epoch in range(2):
            assert [r.messages_sent for r in town.sync(*phones, times=2)] == [1] * 3 + [0] * 3
            assert town.service.run_round().published
            pooled = town.service.pooled()
            assert pooled.tally("phones") == 3, epoch
            assert 0.99 < pooled.tally("infections") < 2
            shares = [ledger.snapshot_share(state(p).snapshots, latest(town)) for p in phones]
            total = sum(shares[1:], shares[0])
            projection = Sender(town.service).projection
            for name in ("infections", "contact_weight"):
                assert total.tally(name) == pytest.approx(pooled.tally(name), abs=1e-4)
            assert shares[0].tally("infections") == pytest.approx(1, abs=0.01)
            town.next_day()
        assert projection.epoch == 2
        assert phones[1].risk().infected > 5 * phones[2].risk().infected


def test_reports_are_alike_in_size_whatever_the_owners_health():
    with world(private=True, min_batch=3) as town:
        http, sizes = HttpTransport(town.service.url), []

        def watched(method, path, body, headers):
            sizes.extend([len(body)] * (path == "/v1/reports"))
            assert path != "/v1/messages"
            return http(method, path, body, headers)

        town.sync(*three_phones(town, server=watched))
        assert sizes == [sizes[0]] * 3


def test_a_lost_reply_and_a_restart_make_no_second_snapshot(tmp_path):
    with world(private=True, min_batch=2) as town:
        http = HttpTransport(town.service.url)

        def lossy(method, path, body, headers):
            reply = http(method, path, body, headers)
            if path == "/v1/reports":
                raise OSError("lost")
            return reply

        with town.phone(tmp_path / "phone.db", server=lossy) as phone:
            assert phone.sync().problems
        town.sync(town.phone())
        assert town.service.run_round().new_messages == 2
        phone = town.phone(tmp_path / "phone.db")
        assert town.sync(phone)[0].messages_sent == 2
        assert ledger.snapshot_share(state(phone).snapshots, latest(town)).tally("phones") == 1
        assert town.service.store.status()["new_messages"] == 1


def test_no_phone_sends_what_its_app_did_not_agree_to():
    with world(private=True, min_batch=2) as private, world() as clear:
        refusals = {
            "gave no helper_key": private.phone(helper_key=None),
            "this one is clear": clear.phone(helper_key=private.service.helper_key),
            "over its privacy budget": private.phone(privacy=(3, 1e-6)),
            "was refused": private.phone(helper_key=Sender(private.service).keys[0]),
        }
        for words, phone in refusals.items():
            (problem,) = phone.sync().problems
            assert words in problem
        assert private.sync(private.phone(contribute=False))[0].messages_sent == 0
        for town in (private, clear):
            assert town.service.store.status()["new_messages"] == 0


def test_a_device_has_one_token_for_an_epoch_and_the_store_cannot_name_it():
    with world(private=True, min_batch=2, tokens=True) as town:
        phones = [town.phone(), town.phone()]
        for phone, code in zip(phones, town.service.enrolment_codes(2), strict=True):
            phone.enrol(code)
        sender = Sender(town.service)
        body = sender.report(sender.snapshot()).encode()
        assert post(town.service, "/v1/reports", body=body).status == 401
        for epoch in range(2):
            assert [r.messages_sent for r in town.sync(*phones)] == [1, 1]
            own, section = state(phones[0]), latest(town).report["private"]
            again = EpochTokenRequest(
                own.wallet.credential, epoch, base64.b64decode(section["token_key"])
            )
            reply = post(town.service, f"/v1/epochs/{epoch}/token", json=json.loads(again.body))
            assert reply.json()["error"]["code"] == "already_issued"
            sender.refresh()
            body, headers = (
                sender.report(sender.snapshot()).encode(),
                {"Epipool-Token": own.snapshots.token},
            )
            assert post(town.service, "/v1/reports", body=body, headers=headers).status == 401
            assert town.service.run_round().new_messages == 2
        with closing(connect(town.service.settings)) as redis:
            stored = b"".join(redis.read("DUMP", key) or b"" for key in redis.keys(names.PREFIX))
        assert own.wallet.credential not in stored


def test_the_budget_is_spent_once_and_the_phone_keeps_its_own():
    options = {"epsilon": 3.0, "releases": 3, "release_days": 2}
    with world(private=True, min_batch=2, **options) as town:
        phones, frugal = [town.phone(), town.phone()], town.phone(privacy=(2, 1e-6))
        spent, sent = [], []
        for _ in range(3):
            town.sync(phones[0])
            sent.append(frugal.sync().messages_sent)
            town.next_day()
            town.sync(phones[1])
            assert "1 more days" in town.service.run_round().reason
            town.next_day()
            spent.append(latest(town).report["private"]["budget"]["spent"])
            assert town.service.run_round().published
        assert sent == [1, 0, 0]
        assert spent == sorted(spent)
        assert 2.99 < spent[-1] <= 3
        assert epsilon_of(4 * state(phones[0]).snapshots.spent, 1e-6) == pytest.approx(spent[-1])
        assert "budget is spent" in town.service.run_round().reason
        town.next_day(2)
        assert town.sync(*phones)[0].messages_sent == 0


def test_a_noisy_epoch_takes_reports_for_its_last_week():
    with world(private=True, min_batch=2, epsilon=3.0) as town:
        early, daily, weekly = (town.phone() for _ in range(3))
        assert town.sync(early)[0].messages_sent == 0
        town.next_day(7)
        town.sync(early, daily)
        town.next_day(6)
        assert not town.service.run_round().published
        town.sync(weekly)
        town.next_day()
        assert town.service.run_round().new_messages == 3


def test_a_restore_counts_the_epochs_that_the_lost_server_may_have_opened():
    with world(private=True, min_batch=2, epsilon=3.0) as town:
        before = latest(town).report["private"]
        town.next_day(30)
        # As a restore leaves it: the head has voided rounds that no publication knows of.
        town.service.store.redis.write(command("HSET", names.CONTROL, "voided", "[1]"))
        town.service.store.pool.shards.close(1)
        assert town.service.run_round().published
        after = latest(town).report["private"]
    assert (before["opened"], after["opened"]) == (1, 4)
    assert after["rho"] == pytest.approx(before["rho"] * (1 + 1.5 + 1.5**2 + 1.5**3))


@pytest.mark.parametrize("private", [True, False])
def test_lost_replies_to_a_token_request_cost_nothing(private):
    with world(private=private, min_batch=2, tokens=True) as town:
        phone = town.phone(server=(line := Line(town)))
        phone.enrol(town.service.enrolment_codes(1)[0])
        route = "/token" if private else "/v1/tokens"
        line.lose_reply = lambda method, path: method == "POST" and path.endswith(route)
        assert phone.sync().messages_sent == 0
        line.lose_reply = lambda method, path: False
        assert phone.sync().messages_sent == 1


def test_a_failed_refit_opens_a_new_epoch_but_never_loses_the_last_sum():
    class Failing(KnownDisease):
        fails = False

        def refit(self, model, pooled, *others, **named):
            if self.fails and pooled:
                raise RefitFailed("the chains disagree")
            return super().refit(model, pooled, *others, **named)

    options = {"epsilon": 3.0, "releases": 2, "release_days": 0}
    with world(refitter=(refitter := Failing()), private=True, min_batch=2, **options) as town:
        phones, refitter.fails = [town.phone(), town.phone()], True
        for _ in range(2):
            assert [r.messages_sent for r in town.sync(*phones)] == [1, 1]
            assert town.service.run_round().status == "failed"
        refitter.fails = False
        assert town.service.run_round().new_messages == 2


@pytest.mark.parametrize("delta", [1e-9, 1e-6, 1e-3])
def test_the_phones_accountant_agrees_with_opendp(delta):
    for rho in np.geomspace(1e-4, 10, 6):
        epsilon = epsilon_of(rho, delta)
        assert affordable(rho, epsilon * 1.0003, delta)
        assert not affordable(rho, epsilon * 0.999, delta)
