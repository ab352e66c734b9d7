"""A live pool whose disease changes, and the guard on its rounds."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from epipool_models.quadratic.daily import Daily
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import RefitState, Refitter
from epipool_server.refit.effort import DRAFT
from epipool_server.refit.periods import Boundary, Periods
from epipool_server.rounds.guard import Guard, HeldBack
from epipool_server.sums import Sums
from tests.server.helpers import as_operator, get, post, send
from tests.support.findings import codes
from tests.support.weeks import FIRST_DAY, MODEL, weekly_pool

FIXTURES = Path(__file__).parents[1] / "fixtures"
LAYOUT = MODEL.layout


@pytest.fixture(scope="module")
def refitter():
    return Refitter(replace(DRAFT, draws=300))


def test_a_pool_follows_a_new_variant_and_a_void_takes_it_back(refitter):
    with weekly_pool(refitter) as pool:
        ratios = []
        for _ in range(3):
            last_steady = pool.week().publication
            single = refitter.refit(MODEL, pool.service.pooled(), last_steady, 0)
            steady, alone = pool.mean(), single.publication.report["summary"]["incubation.mean"]
            ratios.append(steady["sd"] / alone["sd"])
        assert (len(pool.report["periods"]), pool.report["changes"]) == (4, [])
        assert steady["mean"] == pytest.approx(alone["mean"], abs=0.4 * alone["sd"])
        # One week that looks a little like a change rightly widens that week's interval.
        assert sum(ratios) / 3 < 1.3

        held = 0
        for _ in range(5):
            if not pool.week(3.3).published:
                held += 1
                pool.service.clock.advance(days=1)
                assert pool.service.run_round().published
                pool.service.clock.advance(days=-1)
        assert held <= 1
        assert pool.uploader.publication().frozen
        assert pool.mean()["mean"] == pytest.approx(3.3, rel=0.1)
        first = pool.report["periods"][0]["summary"]["incubation.mean"]
        assert first["mean"] == pytest.approx(5.5, rel=0.1)
        dates = {each["quantity"]: each["date"] for each in pool.report["changes"]}
        assert dates["incubation.mean"] in ("2024-11-01", "2024-11-08")  # the first is right
        assert "changed" in codes(pool.report["diagnostics"])
        assert pool.report["evidence"]["current_infections"] < 550
        phones_use = LAYOUT.split(pool.uploader.publication().mean)["incubation"]
        assert phones_use @ np.arange(len(phones_use)) == pytest.approx(3.3, rel=0.1)
        page = get(pool.service, "/").data.decode()
        assert re.search(r"Incubation, mean: from (5\.|6\b|6\.0).* to 3\.", page)
        number = pool.uploader.publication().round
        rows = get(pool.service, f"/v1/rounds/{number}/exports/periods.csv").data.decode()
        assert rows.count("incubation.p95") == len(pool.report["periods"])

        assert pool.service.void(last_steady.round + 1).published
        assert pool.report["changes"] == []
        assert pool.mean()["mean"] == pytest.approx(steady["mean"], abs=0.4 * steady["sd"])


def test_a_declared_change_sets_the_earlier_evidence_aside(refitter):
    with weekly_pool(refitter) as pool:
        for _ in range(3):
            pool.week()
        before = pool.mean()["sd"]
        pool.service.set_model(replace(MODEL, changes=[FIRST_DAY + 21]))
        assert pool.service.run_round().published
        assert pool.mean()["sd"] > 1.25 * before  # half the evidence is left


def poison(pool, sds):
    """A message that moves the incubation period, and claims no curvature."""
    publication, pooled = pool.uploader.publication(), pool.service.pooled()
    draws = pool.uploader.draws(publication)
    means = LAYOUT.split(draws)["incubation"] @ np.arange(LAYOUT.incubation_steps)
    along = np.cov(LAYOUT.coordinates(draws).T, means)[-1, :-1] / means.std()
    gradient = sds * pooled.placed(LAYOUT.schema).precision @ along
    point = LAYOUT.coordinates(publication.expansion)
    return Likelihood.expanded(LAYOUT.schema, point, 0, gradient, np.zeros((len(point),) * 2))


def test_a_round_that_moves_too_far_waits_for_the_operator(refitter):
    with weekly_pool(refitter, cases=2000) as pool:
        service, good = pool.service, pool.uploader.publication()
        assert service.accept().status == "refused"
        send(service, attack := poison(pool, 40))
        for _ in range(2):
            outcome = service.run_round()
            assert (outcome.status, pool.uploader.publication().round) == ("held", good.round)
            service.clock.advance(days=1)
        assert f"void {good.round + 1}" in outcome.reason
        assert "A round is being held back" in get(service, "/").data.decode()

        assert service.void(good.round + 1).published
        row = good.report["summary"]["incubation.mean"]
        assert pool.mean()["mean"] == pytest.approx(row["mean"], abs=row["sd"])
        assert "held back" not in get(service, "/").data.decode()

        send(service, attack)
        assert service.run_round().status == "held"
        assert post(service, "/v1/admin/rounds/accept", headers=as_operator(service)).status == 202
        service.worker.run_rounds()
        assert pool.mean()["mean"] > row["mean"] + 20 * row["sd"]


def test_a_plausible_move_waits_a_day_and_then_comes_in_by_parts(refitter):
    with weekly_pool(refitter, cases=2000) as pool:
        first = last = pool.mean()
        send(pool.service, poison(pool, 8))
        assert pool.service.run_round().status == "held"
        deferred = []
        for _ in range(3):
            pool.service.clock.advance(days=1)
            send(pool.service, Likelihood.zero().placed(LAYOUT.schema))
            assert pool.service.run_round().published
            assert pool.mean()["mean"] - last["mean"] < 5 * last["sd"]
            deferred.append("deferred" in codes((report := pool.report)["diagnostics"]))
            last = report["summary"]["incubation.mean"]
        assert (deferred[0], deferred[-1]) == (True, False)
        assert last["mean"] - first["mean"] == pytest.approx(8 * first["sd"], rel=0.25)


def test_years_of_periods_stay_few_and_keep_a_change(refitter):
    prior = refitter.refit(MODEL, Likelihood.zero(), None, 0).publication
    periods = Periods(0)
    for week in range(1, 157):
        held = Likelihood.of_tallies(infections=100 * week)
        periods = periods.advanced(7 * week + 1, replace(prior, day=7 * week), held, MODEL)
        periods = periods.with_jumps([float(each.day == 7 * 30) for each in periods.boundaries])
    days = [each.day for each in periods.boundaries]
    assert len(days) == 20
    assert 7 * 30 in days
    assert days[-10:] == [7 * week for week in range(147, 157)]
    parts = periods.evidence(held.placed(LAYOUT.schema), np.zeros(LAYOUT.dimension))
    assert sum(each.likelihood.tally("infections") for each in parts) == 15_600


def with_contacts(infections, point=0.0, gradient=0.0, precision=0.0):
    ones, tallies = np.ones(LAYOUT.dimension), ("infections", "freezable_infections")
    return Likelihood.expanded(
        LAYOUT.schema,
        point * ones,
        0,
        gradient * ones,
        -precision * np.diag(ones),
        contact_weight=1,
        **dict.fromkeys(tallies, infections),
    )


def test_the_periods_gradients_add_up_to_the_pools_until_old_evidence_is_frozen():
    first, pooled = with_contacts(200, 0.1, 3, 50), with_contacts(400, 0.3, -2, 40)
    ones = np.ones(LAYOUT.dimension)
    periods = Periods(0, 14, [Boundary(7, first, list(0.1 * ones))])
    periods = periods.expanded(LAYOUT.schema, 0.3 * ones, frozen=False)
    parts = periods.evidence(pooled, 0.3 * ones)
    gradients = [e.likelihood.linear - e.likelihood.precision @ e.point for e in parts]
    np.testing.assert_allclose(gradients, [-7 * ones, 5 * ones], atol=1e-4)
    parts = periods.expanded(LAYOUT.schema, ones, frozen=True).evidence(pooled, ones)
    assert [each.point[0] for each in parts] == [0.3, 1]


def test_with_contacts_a_period_and_a_freeze_each_wait_for_enough_infections(refitter):
    prior = replace(refitter.refit(MODEL, Likelihood.zero(), None, 0).publication, day=7)
    assert not Periods(0).advanced(8, prior, with_contacts(45), MODEL).boundaries
    assert Periods(0).advanced(8, prior, with_contacts(55), MODEL).boundaries
    periods = Periods(0).advanced(8, prior, with_contacts(200), MODEL)
    assert not periods.freeze(with_contacts(1000))
    assert [periods.with_jumps([1]).freeze(with_contacts(n)) for n in (500, 1000)] == [False, True]


def test_the_guard_starts_after_one_quiet_round_though_the_pool_has_not_converged(refitter):
    prior = refitter.refit(MODEL, Likelihood.zero(), None, 0).publication

    def unconverged(infections, mean):
        summary = {
            "incubation.mean": {"mean": mean, "sd": 0.1, "lower": mean - 1, "upper": mean + 1}
        }
        report = {"evidence": {"infections": infections}, "diagnostics": {"strain": 9}}
        return replace(prior, report=report | {"summary": summary})

    def armed(infections, mean):
        return Guard().after(unconverged(infections, mean), unconverged(infections, 5), 5).armed

    assert [armed(500, 5.3), armed(500, 6), armed(50, 5.3)] == [True, False, False]


def test_a_move_that_no_new_message_caused_does_not_hold_the_pool_for_ever(refitter):
    with weekly_pool(refitter, cases=2000) as pool:
        publication, held = pool.uploader.publication(), pool.service.pooled()
        row, new = pool.mean(), poison(pool, 3) + Likelihood.of_tallies(infections=10)
    # As if the last refit had read the same evidence otherwise.
    before = {"incubation.mean": row | {"mean": row["mean"] - 8 * row["sd"]}}
    refit = partial(refitter.refit, MODEL, previous=publication, seed=0)
    limited = partial(Guard(armed=True).limited, refit, before, (held, held + new), 5)
    with pytest.raises(HeldBack):
        limited(waited=False)
    found, guard = limited(waited=True)
    assert guard.deferred.tally("infections") == pytest.approx(10)
    mean = found.publication.report["summary"]["incubation.mean"]["mean"]
    assert mean == pytest.approx(row["mean"], abs=row["sd"])


def test_an_earlier_releases_history_becomes_the_first_period(refitter):
    prior = refitter.refit(MODEL, Likelihood.zero(), None, 0).publication
    held = Likelihood.of_tallies(infections=500).dated(Daily.of(93, np.ones((60, 3))))
    periods = Periods().advanced(154, replace(prior, day=153), held, MODEL)
    assert (periods.start, [each.day for each in periods.boundaries]) == (100, [153])


def test_a_withdrawal_leaves_the_period_of_its_own_infection(refitter):
    exposed = np.array([[1.0, 1.0, 0.0], *[[1.0, 0.0, 0.0]] * 5])
    own = Likelihood.of_tallies(phones=1, infections=1).dated(Daily.of(FIRST_DAY + 1, exposed))
    with weekly_pool(refitter) as pool:
        send(pool.service, own.placed(LAYOUT.schema))
        pool.week(), pool.week()

        def by_period():
            publication, pooled = pool.uploader.publication(), pool.service.pooled()
            stored = pool.service.store.rounds.file(publication.round, "state")
            boundaries = RefitState.of_round(publication, stored).periods.boundaries
            pools = [*(each.before for each in boundaries), pooled]
            return np.diff([0, *(each.tally("infections") for each in pools)])[:3]

        assert by_period() == pytest.approx([100, 101, 100])
        send(pool.service, -own.placed(LAYOUT.schema))
        pool.service.run_round()
        assert by_period() == pytest.approx([100, 100, 100])


def test_the_stored_forms_open():
    sums = Sums.decode((FIXTURES / "sums-with-withdrawals-v1.bin").read_bytes(), LAYOUT)
    assert [each.likelihood.tally("phones") for each in (sums, sums.withdrawals)] == [1, -1]
    guard = Guard.of_round(None, (FIXTURES / "guard-v1.json").read_bytes())
    assert (guard.armed, guard.deferred.tally("infections")) == (True, 3)
