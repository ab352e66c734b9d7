import threading
from dataclasses import replace

import numpy as np
import pytest

from epipool_models.protocol.publication import Publication
from epipool_models.protocol.signing import SIGNATURE_HEADER, Signed, verify
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.errors import SetupError
from epipool_server.http_client import Server
from epipool_server.operator_client import Operator
from epipool_server.refit.effort import DRAFT
from epipool_server.rounds.alerts import implausible_moves
from epipool_server.rounds.publisher import Publisher
from epipool_server.sums import Sums
from tests.server.helpers import (
    DAY,
    LAYOUT,
    MODEL,
    NOON,
    as_operator,
    faint,
    get,
    key,
    local,
    message,
    post,
    refusal,
    send,
    total,
)


@pytest.fixture(scope="module")
def shared_service(refitter):
    # These are of rounds that get past the hold, which test_periods.py has.
    with local(refitter, min_new_messages=3, hold_sds=0) as service:
        service.clock.set(NOON)
        assert refusal(get(service, "/v1/posterior")) == (503, "not_ready")
        assert refusal(get(service, "/readyz")) == (503, "not_ready")
        service.publish_prior()
        yield service


@pytest.fixture
def operator(service):
    stop = threading.Event()
    working = threading.Thread(target=service.work, args=(stop,))
    working.start()
    yield Operator(Server(service.url), service.settings.operator_secret)
    stop.set()
    working.join()


def latest(service):
    return Publication.decode(get(service, "/v1/posterior").data)


def publish(service, *changes):
    send(service, *changes, faint(), faint(), faint())
    outcome = service.run_round()
    assert outcome.published, outcome.reason
    return outcome.publication


def held(service, number):
    return service.store.rounds.sums(number).likelihood


def asymptomatic_share_is(share, cases):
    """What that many cases would say, were that share of them asymptomatic."""
    place = LAYOUT.blocks["asymptomatic_share"].coordinates
    point, hessian = np.zeros(LAYOUT.dimension), np.zeros((LAYOUT.dimension,) * 2)
    point[place], hessian[place, place] = np.arcsin(np.sqrt(share)), -4 * cases
    # With few infections behind it, the refit would take so long a step over several rounds.
    return Likelihood.expanded(
        LAYOUT.schema, point, 0.0, np.zeros_like(point), hessian, infections=100_000
    )


def test_a_publication_is_signed_cacheable_and_immutable(service):
    number = publish(service).round
    reply = get(service, "/v1/posterior")
    verify(service.signing_key, Signed.PUBLICATION, reply.data, reply.headers[SIGNATURE_HEADER])
    publication = Publication.decode(reply.data)
    assert (publication.round, publication.day) == (number, DAY)
    assert publication.pool == service.store.pool_id
    assert publication.limits["message_days"] == 14
    unchanged = {"If-None-Match": reply.headers["ETag"]}
    assert get(service, "/v1/posterior", headers=unchanged).status == 304
    assert get(service, "/readyz").json() == {"status": "ready", "round": number}

    publish(service)
    assert get(service, "/v1/posterior", headers=unchanged).status == 200
    old = get(service, f"/v1/rounds/{number}?pool={publication.pool}")
    assert old.data == reply.data
    assert "immutable" in old.headers["Cache-Control"]
    draws = publication.read_draws(get(service, f"/v1/rounds/{number}/draws").data)
    assert draws.shape[1] == LAYOUT.value_count
    assert refusal(get(service, "/v1/rounds/999")) == (404, "not_found")


def test_a_round_holds_exactly_the_messages_with_its_receipt(service, refitter):
    before = held(service, publish(service).round)
    early, late, receipts = [faint() for _ in range(3)], faint(), []

    class Interrupted:
        def refit(self, *arguments, **named):
            receipts.extend(send(service, late))
            return refitter.refit(*arguments, **named)

    receipts += send(service, *early)
    outcome = Publisher(service.store, service.settings, service.clock, Interrupted()).run_round()
    number = outcome.publication.round
    assert receipts == [number] * 3 + [number + 1]
    assert held(service, number) == before + total(early)
    assert service.pooled() == held(service, number) + late


def test_of_two_workers_only_one_publishes(service, refitter):
    class Overtaken:
        def refit(self, *arguments, **named):
            self.winner = publish(service)
            return refitter.refit(*arguments, **named)

    before = service.store.sums().messages
    send(service, faint(), faint(), faint())
    slow = Overtaken()
    outcome = Publisher(service.store, service.settings, service.clock, slow).run_round()
    assert (outcome.status, outcome.reason) == ("skipped", "another worker published first")
    assert latest(service).round == slow.winner.round
    assert service.store.rounds.sums(slow.winner.round).messages == before + 6


def test_no_posterior_on_too_few_new_messages_even_for_a_new_model(service):
    number = publish(service).round
    assert service.run_round().status == "skipped"
    send(service, faint(), faint())
    service.set_model(replace(service.store.models.current(), threshold=0.01))
    outcome = service.run_round()
    assert "2 new messages, and a round needs 3" in outcome.reason
    assert latest(service).round == number
    send(service, faint())
    assert service.run_round().publication.round == number + 1
    service.set_model(MODEL)
    assert service.run_round().publication.threshold == MODEL.threshold


def test_a_failed_refit_leaves_the_last_posterior_and_loses_no_message(service, refitter):
    good = publish(service).round
    changes = [faint() for _ in range(3)]
    send(service, *changes)
    refitter.effort = replace(DRAFT, tune=20, draws=20, max_depth=3, min_ess=1e9)
    try:
        outcome = service.run_round()
    finally:
        refitter.effort = DRAFT
    assert outcome.status == "failed"
    assert latest(service).round == good
    status = get(service, "/v1/admin/status", headers=as_operator(service)).json()
    assert status["last_outcome"]["reason"] == outcome.reason != ""
    assert b"epipool_refit_failed 1.0" in get(service, "/metrics").data
    assert service.run_round().publication.round == good + 2
    assert held(service, good + 2) == held(service, good) + total(changes)


def test_a_poisoned_round_raises_an_alert_and_can_be_voided(service):
    def share(publication):
        return publication.report["summary"]["asymptomatic_share"]["mean"]

    honest = publish(service, asymptomatic_share_is(0.3, 500))
    assert honest.report["alerts"] == []
    poisoned = publish(service, asymptomatic_share_is(0.7, 1000))
    assert "asymptomatic_share" in [alert["key"] for alert in poisoned.report["alerts"]]
    assert share(poisoned) > 0.5
    later = publish(service)
    unpublished = message(faint())
    receipt = post(service, "/v1/messages", body=unpublished).json()

    mended = service.void(poisoned.round).publication
    assert mended.voided_rounds == (poisoned.round, later.round, *receipt["rounds"])
    assert share(mended) == pytest.approx(0.3, abs=0.02)
    assert post(service, "/v1/messages", body=unpublished).json() == receipt
    assert service.pooled() == held(service, honest.round)
    assert service.void(later.round).reason == f"round {later.round} is already void"

    resent = [faint() for _ in range(3)]
    assert send(service, *resent) == [mended.round + 1] * 3
    assert service.run_round().publication.voided_rounds == mended.voided_rounds
    assert held(service, mended.round + 1) == held(service, honest.round) + total(resent)


def test_alerts_ignore_small_moves_and_fixed_quantities():
    before = {name: {"mean": 5.0, "sd": sd} for name, sd in (("a", 0.1), ("b", 0.1), ("c", 1e-16))}
    after = {"a": {"mean": 4.5}, "b": {"mean": 5.39}, "c": {"mean": 5 + 1e-15}, "d": {"mean": 1}}
    assert [(a["key"], a["sds"]) for a in implausible_moves(before, after, 4)] == [("a", -5.0)]


def test_the_schedule_runs_one_round_a_day(service):
    number = publish(service).round
    send(service, faint(), faint(), faint())
    service.worker.run_rounds()
    assert latest(service).round == number
    service.clock.advance(days=0.5)
    service.worker.run_rounds()
    send(service, faint(), faint(), faint())
    service.worker.run_rounds()
    assert latest(service).round == number + 1


def test_the_operator_changes_the_model_and_goes_back(service, operator):
    number = publish(service).round
    before = service.pooled()
    swapped = replace(MODEL, regions={"default": 1.0, "north": 3.0})
    assert operator.run_job("models", swapped.to_json())["round"] == number + 1
    assert latest(service).regions["north"] == 3
    assert operator.run_job("models/previous")["round"] == number + 2
    assert latest(service).regions == MODEL.regions
    assert service.pooled() == before
    assert (
        Sums.decode(operator.send("GET", f"rounds/{number}/sums").data, LAYOUT).likelihood == before
    )

    unknown = MODEL.to_json() | {"families": {"incubation": "cauchy"}}
    assert (
        "no incubation family is called 'cauchy'" in operator.run_job("models", unknown)["reason"]
    )
    assert operator.run_job("rounds/999/void")["status"] == "refused"
    assert service.store.models.current().to_json() == MODEL.to_json()


def test_code_is_never_accepted_over_http(service, tmp_path):
    (tmp_path / "family.py").write_text("")
    document = MODEL.to_json() | {"families": {"incubation": f"{tmp_path}/family.py:mine"}}
    with pytest.raises(SetupError, match="never accepted over HTTP"):
        Operator(Server(service.url), service.settings.operator_secret).call(
            "POST", "models", document
        )
    assert service.store.jobs.waiting() == []


def test_old_rounds_expire_and_their_history_stays(refitter):
    with local(refitter) as service:
        service.clock.set(NOON)
        for _ in range(4):
            service.run_round()
        service.clock.advance(days=30)
        service.expire()
        assert service.store.rounds.kept() == [0, 1, 2, 3, 4]
        service.clock.advance(days=1)
        service.expire()
        assert service.store.rounds.kept() == [0, 3, 4]
        assert refusal(get(service, "/v1/rounds/2")) == (410, "expired")
        history = get(service, "/v1/rounds").json()["rounds"]
        assert [entry["round"] for entry in history] == [0, 1, 2, 3, 4]
        assert history[2]["families"]["incubation"] == "lognormal"
        assert "has expired" in service.void(3).reason
        assert "final after 30 days" in service.void(1).reason


@pytest.mark.parametrize("trouble", ["down", "full"])
def test_without_redis_writes_wait_and_the_posterior_is_still_served(refitter, tmp_path, trouble):
    with local(refitter, tmp_path) as service:
        service.clock.set(NOON)
        number = publish(service).round
        before, posterior = service.pooled(), get(service, "/v1/posterior").data
        (node,) = service.store.redis.primaries()
        if trouble == "down":
            service.redis.process.kill()
            assert refusal(get(service, "/readyz")) == (503, "unavailable")
            assert b"epipool_redis_up 0.0" in get(service, "/metrics").data
        else:
            node.config_set("maxmemory", 1)
        change = faint()
        body = message(change)
        for reply in (
            post(service, "/v1/messages", body=body),
            post(service, "/v1/keys", json={"version": 1, "keys": [key()]}),
        ):
            assert refusal(reply) == (503, "unavailable")
            assert int(reply.headers["Retry-After"]) > 0
        assert get(service, "/v1/posterior").data == posterior
        assert get(service, f"/v1/rounds/{number}/draws").status == 200
        assert get(service, "/healthz").status == 200

        if trouble == "down":
            service.redis.process.restart()
            service.redis.wait()
        else:
            assert service.run_round().published  # the worker can still free memory
            node.config_set("maxmemory", 0)
        assert post(service, "/v1/messages", body=body).status == 200
        assert service.pooled() == before + change
