from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.poisoning import KEY, worst_message
from epipool_models.admissible import Bound
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import TALLIES
from epipool_server.refit import Posterior
from epipool_server.store.pool import Arrival
from tests.server.helpers import (
    DAY,
    LAYOUT,
    NOON,
    faint,
    get,
    local,
    message,
    noise,
    post,
    refusal,
    rng,
    send,
)

INCUBATION = LAYOUT.blocks["incubation"]
DAYS = np.arange(LAYOUT.incubation_steps)
TRUTH = np.exp(-((np.log((DAYS + 1e-9) / 5) / 0.45) ** 2) / 2) / (DAYS + 1e-9)
TRUTH /= TRUTH.sum()


def case(day):
    """One phone whose incubation period was exactly `day` days: 2 log(root), to second order."""
    root, basis = np.sqrt(TRUTH), INCUBATION.basis
    point, derivative = np.zeros((2, LAYOUT.dimension))
    point[INCUBATION.coordinates] = root @ basis
    derivative[INCUBATION.coordinates] = basis[day] / root[day]
    return Likelihood.expanded(
        LAYOUT.schema,
        point,
        0.0,
        2 * derivative,
        -2 * np.outer(derivative, derivative),
        phones=1,
        infections=1,
    )


def published_bound(service):
    publication = Publication.decode(get(service, "/v1/posterior").data)
    draws = get(service, f"/v1/rounds/{publication.round}/draws").data
    return publication, Bound.of(publication, publication.read_draws(draws))


@pytest.fixture(scope="module")
def filled(refitter):
    """A pool of 3,000 cases, and a strong message that was counted while the pool was empty."""
    with local(refitter, message_bound=1.0) as service:
        service.clock.set(NOON)
        assert refusal(post(service, "/v1/messages", body=message(faint()))) == (503, "not_ready")
        service.publish_prior()
        derivative = np.zeros(LAYOUT.dimension)
        derivative[LAYOUT.blocks["asymptomatic_share"].coordinates] = 10
        early = message(
            Likelihood.expanded(
                LAYOUT.schema, 0 * derivative, 0.0, derivative, np.diag(0 * derivative)
            )
        )
        assert post(service, "/v1/messages", body=early).json() == {"rounds": [1]}
        # Past the route: phones would reach this pool over several rounds, starting at the prior.
        for day, count in enumerate(np.rint(3000 * TRUTH).astype(int).tolist()):
            body = message(case(day)) if count else b""
            service.store.pool.accept([Arrival(DAY, rng.bytes(16), body) for _ in range(count)])
        assert service.run_round().published
        service.early = early
        yield service


def test_a_message_beyond_the_bound_is_refused_for_good(filled):
    before, body = filled.pooled(), message(noise())
    reply = post(filled, "/v1/messages", body=message(case(5)) + body)
    assert refusal(reply) == (422, "inadmissible")
    assert "shift is" in reply.json()["error"]["message"]
    same_id = body[:32] + message(noise(0))[32:]
    assert refusal(post(filled, "/v1/messages", body=message(case(5)) + same_id))[0] == 422
    assert filled.pooled() == before


def test_requests_that_come_together_each_get_their_own_answer(filled):
    before = filled.pooled()
    changes = [noise() if number % 3 == 0 else faint() for number in range(60)]
    with ThreadPoolExecutor(12) as threads:
        replies = list(
            threads.map(lambda body: post(filled, "/v1/messages", body=body), map(message, changes))
        )
    assert [reply.status for reply in replies] == [422, 200, 200] * 20
    assert filled.pooled() == sum((c for n, c in enumerate(changes) if n % 3), before)


def test_a_counted_message_keeps_its_receipt_when_the_bound_tightens(filled):
    assert post(filled, "/v1/messages", body=filled.early).json() == {"rounds": [1]}
    another_id = filled.early[:12] + bytes(16) + filled.early[28:]
    assert refusal(post(filled, "/v1/messages", body=another_id)) == (422, "inadmissible")


def test_all_but_the_rarest_honest_cases_pass_whole(filled):
    _, bound = published_bound(filled)
    clipped = [day for day in range(1, len(DAYS)) if bound.excess(case(day)) > 1]
    assert TRUTH[clipped].sum() < 0.001


def test_a_phone_beyond_the_bound_gets_there_in_steps_and_can_leave_no_trace(filled):
    _, bound = published_bound(filled)
    before, sent, strong = filled.pooled(), Likelihood.zero(), case(26)
    assert bound.excess(strong) > 1
    for target in (strong, Likelihood.zero()):
        while sent != target:
            step = bound.fit((target - sent).placed(LAYOUT.schema))
            send(filled, step)
            sent += step
        assert filled.pooled() - before == target


@pytest.mark.parametrize("tally", TALLIES)
def test_tallies_are_bounded_too(filled, tally):
    nothing = np.zeros(LAYOUT.dimension)
    boast = Likelihood.expanded(
        LAYOUT.schema, nothing, 0.0, nothing, np.diag(nothing), **{tally: -1e5}
    )
    assert refusal(post(filled, "/v1/messages", body=message(boast))) == (422, "inadmissible")


def test_one_message_cannot_claim_a_distant_point_of_expansion(filled):
    _, bound = published_bound(filled)
    # No pull on anything, and a curvature too slight to matter, but said to hold far away.
    along = np.eye(LAYOUT.dimension)[LAYOUT.blocks["incubation"].coordinates.start]
    far, hessian = bound.centre + 30 * along, -0.05 * np.diag(along)
    claim = Likelihood.expanded(LAYOUT.schema, far, 0.0, hessian @ (far - bound.centre), hessian)
    reply = post(filled, "/v1/messages", body=message(claim))
    assert refusal(reply) == (422, "inadmissible")
    assert reply.json()["error"]["message"].endswith("bound: distance is 45, over 4.45")


def test_the_measure_agrees_with_the_covariance_over_the_draws(filled):
    publication, bound = published_bound(filled)
    draws = publication.read_draws(filled.store.rounds.file(publication.round, "draws"))
    heights = case(11)(LAYOUT.coordinates(draws))
    assert bound.measures(case(11))["shift"] == pytest.approx(heights.std(), rel=0.05)
    assert bound.measures(-case(11)) == bound.measures(case(11))


def test_a_fixed_incubation_period_has_a_bound_all_the_same(filled):
    publication, _ = published_bound(filled)
    draws = publication.read_draws(filled.store.rounds.file(publication.round, "draws"))
    draws[:, INCUBATION.values] = TRUTH
    assert Bound.of(publication, draws).measures(case(5))["incubation"] == pytest.approx(
        0, abs=1e-9
    )
    assert Bound.of(replace(publication, limits={}), draws) is None


def test_one_devices_worst_day_moves_the_median_by_under_an_sd(filled):
    publication, bound = published_bound(filled)
    posterior = Posterior.decode(filled.store.rounds.file(publication.round, "record"))
    send(filled, *[worst_message(bound, LAYOUT, posterior.draws, 1)] * 2)
    before, after = (
        p.report["summary"][KEY] for p in (publication, filled.run_round().publication)
    )
    assert abs(after["mean"] - before["mean"]) < before["sd"]
