import json
from dataclasses import replace

import numpy as np
import pytest

from epipool.cli import main
from epipool.crowd.exchange import Exchange
from epipool.crowd.network import connect
from epipool.simulation import Day, Disease, Habits, Meetings, Town
from epipool.trial.advised import Advised
from epipool.trial.compare import Trial
from epipool.trial.design import Design, TrialOutcome, run_outbreak
from epipool.trial.groups import homes_in
from epipool.trial.phones import true_curves
from epipool.trial.rules import FixedRules
from epipool_client.advice import advise
from epipool_client.inference.logs import Log, TestResult
from epipool_models.costs import Costs

SMALL = Design(Town(people=24, days=10, strangers=1.5), Disease(seeding=0.15), tests_a_day=2)
NOBODY = np.empty(0, dtype=np.int64)

pytestmark = pytest.mark.usefixtures("compiled")


class Audited(Advised):
    """Keeps its own record of events, and checks each day's choices against `advise`."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.days, self.results, self.isolations = [], [], 0

    def advice(self, person, day, inbox):
        company, known = self.phones.company(person, day)
        return advise(
            self.curves,
            self.costs,
            *self.phones.phone(person, day, inbox),
            contact_rate=self.phones.contact_rate[person],
            quiet_multiple=self.phones.multiple,
            company=company,
            known=known,
        )

    def queue(self, day, reported):
        queue = super().queue(day, reported)
        inbox = self.phones.read(day)[1]
        assert all(self.advice(person, day, inbox).test_in == 0 for person in queue)
        return queue

    def isolate(self, day, tested, positive):
        isolated = super().isolate(day, tested, positive)
        self.results += [(who, day, result) for who, result in zip(tested, positive, strict=True)]
        if day % 3 == 0:
            inbox = self.phones.read(day)[1]
            advised = [self.advice(person, day, inbox).isolate for person in range(len(isolated))]
            assert isolated.tolist() == advised
            self.isolations += sum(advised)
        return isolated

    def evening(self, today):
        self.days.append(today)
        super().evening(today)


@pytest.mark.parametrize("at_home", [False, True])
def test_people_follow_the_advice_of_phones_that_know_just_what_happened(at_home):
    disease = replace(SMALL.disease, seeding=0.3)  # so that some fall ill in ten days
    design = replace(SMALL, disease=disease, at_home=at_home, threshold=0)
    curves = true_curves(design.disease)
    arm = Audited(design, 2, curves, Costs(isolation_day=2))
    outcome = run_outbreak(design, 2, arm)
    assert 0 < arm.isolations < 4 * design.town.people
    assert 0 < outcome.tests == len(arm.results) <= design.tests_a_day * design.town.days

    own = [
        Log(
            design.town.days,
            tests=[TestResult(day, "pcr", r) for who, day, r in arm.results if who == person],
            reported=[today.reported_onset[person] for today in arm.days],
            seeded=True,
        )
        for person in range(design.town.people)
    ]
    met = Meetings.joined([today.meetings for today in arm.days])
    step = np.concatenate([np.full(len(today.meetings.a), today.day) for today in arm.days])
    homes = homes_in(design.epidemic(2).step().meetings)
    assert max(map(len, homes)) > 2
    afresh = Exchange(connect(own, step, met.a, met.b, met.weight, met.known, homes), curves)
    infected = []
    for exchange in (afresh, arm.phones.exchange):
        exchange.settle(1e-6, 100)
        infected.append(exchange.exposure.sum(axis=1))
    assert infected[0].max() > 0.5
    np.testing.assert_allclose(*infected, atol=1e-4)


def scripted(tracing):
    """Person 0 meets 1, 2 and 3 on days 2, 3 and 4, falls ill on day 5 and tests positive."""
    rules = FixedRules(Design(Town(people=5, days=20)), 0, tracing=tracing)
    isolated, first_in_queue = [], []
    for day in range(20):
        reported = (np.arange(5) == 0) & (day == 5)
        tested = rules.queue(day, reported)[:1]
        first_in_queue.append(tested.item())
        isolated.append(rules.isolate(day, tested, (tested == 0) & (day >= 5)))
        other = np.array([day - 1]) if 2 <= day <= 4 else NOBODY
        meetings = Meetings(0 * other, other, 1.0 + 0 * other, other < 0, other < 0)
        rules.evening(Day(day, meetings, reported, reported & False))
    return [np.flatnonzero(days).tolist() for days in np.transpose(isolated)], first_in_queue


def test_the_baselines_do_what_the_docs_say():
    isolated, tested = scripted(tracing=True)
    assert isolated == [[*range(5, 15)], [], [*range(6, 14)], [*range(6, 15)], []]
    assert (tested[5], tested[8], tested[9]) == (0, 2, 3)
    assert 0 not in tested[6:]
    assert scripted(tracing=False)[0] == [[*range(5, 15)], [], [], [], []]


def test_arms_share_their_outbreak():
    design = replace(SMALL, tests_a_day=0)
    free = design.epidemic(5)
    for _ in range(design.town.days):
        free.step()

    class Unheeded(Advised):
        def isolate(self, *arguments):
            return super().isolate(*arguments) & False

    never = Unheeded(design, 5, true_curves(design.disease), Costs())
    assert run_outbreak(design, 5, never) == (np.isfinite(free.exposure_day).sum(), 0, 0)


def test_only_people_with_the_app_are_logged_or_traced_and_few_keys_are_published():
    design = replace(SMALL, town=replace(SMALL.town, people=60, uptake=0.5))
    published = keys = 0
    for seed in range(1, 9):
        arm = Advised(design, seed, true_curves(design.disease), Costs())
        run_outbreak(design, seed, arm)
        exchange = arm.phones.exchange
        assert arm.phones.has_app[exchange.network.contact_other].all()
        published += exchange.published.sum()
        keys += len(np.unique(exchange.logs.contact_key))
    assert 0 < published < keys / 2

    nobody = replace(design, town=replace(design.town, uptake=0.0), tests_a_day=0)
    untraced, *others = next(Trial(nobody, Costs(), range(1, 2)).outcomes())
    assert untraced.isolation_days
    assert others == [untraced] * 2


def test_intervals_are_paired():
    sizes = np.random.default_rng(0).integers(10, 200, 40)
    outcomes = [
        [TrialOutcome(4 * n, 0, 0), TrialOutcome(2 * n, 10 * n, 0), TrialOutcome(n, n, 0)]
        for n in sizes
    ]
    advice = Trial(SMALL, Costs(), range(40)).report(outcomes)["arms"][2]
    change = advice["change_from_quarantine"]
    assert list(change["infections"].values()) == pytest.approx([-0.5] * 3)
    assert list(change["isolation_days"].values()) == pytest.approx([-0.9] * 3)
    assert set(change["tests"].values()) == {None}
    width = advice["infections"]["upper"] - advice["infections"]["lower"]
    assert width == pytest.approx(2 * 1.96 * sizes.std() / np.sqrt(40), rel=0.05)


def test_the_command_gives_json_a_table_and_a_plot(tmp_path, capsys):
    (tmp_path / "costs.json").write_text('{"isolation_day": 1}')
    command = ["trial", "--people", "20", "--days", "6", "--seeds", "2", "--seed", "7"]
    command += ["--costs", str(tmp_path / "costs.json"), "--isolation-costs", "0.2"]
    assert main([*command, "--json", "--plot", str(tmp_path / "trial.png")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["seeds"] == [7, 8]
    assert [arm["isolation_day"] for arm in report["arms"]] == [None, None, 0.2, 1]
    assert (tmp_path / "trial.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 0
    table = capsys.readouterr().out
    for arm in report["arms"]:
        row = next(line for line in table.splitlines() if f" {arm['name']} " in line)
        assert f" {arm['infections']['mean']:.1f} (" in row


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--seeds", "1"], "--seeds"),
        (["--seed", "-1"], "--seed"),
        (["--people", "1"], "people"),
        (["--days", "4000"], "days"),
        (["--people", "10000", "--strangers", "200"], "meetings"),
        (["--tests-a-day", "-1"], "tests_a_day"),
        (["--top-fifth-share", "0.1"], "top_fifth_share"),
        (["--isolation-costs", "nan"], "--isolation-costs"),
        (["--uptake", "40"], "uptake"),
        (["--plot", "trial.txt"], ".png"),
        (["--plot", "absent/trial.png"], "no folder"),
        (["--costs", "absent.json"], "absent.json"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(options, cause, capsys):
    assert main(["trial", *options]) == 2
    assert cause in capsys.readouterr().err


def test_a_policy_hears_only_of_the_results_that_are_entered():
    class Listening(FixedRules):
        results = ()

        def isolate(self, day, tested, positive):
            self.results += tuple(positive)
            return super().isolate(day, tested, positive)

    design = replace(SMALL, town=replace(SMALL.town, habits=Habits(logged_negatives=0)))
    outcome = run_outbreak(design, 1, policy := Listening(design, 1, tracing=False))
    assert 0 < sum(policy.results) == len(policy.results) < outcome.tests
