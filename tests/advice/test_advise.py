import json
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from epipool.cli import main
from epipool_client.advice import advise
from epipool_client.inference.beliefs import infectiousness, update
from epipool_client.inference.logs import Log, Logs, TestResult
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import make_tables
from epipool_models.costs import Costs
from epipool_models.curves import Curves, TestCurve

FOLDER = Path(__file__).parents[1] / "cases"
CASES = sorted(path for path in FOLDER.glob("*.json") if path.suffixes == [".json"])


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_advice_on_the_cases_follows_from_their_known_answers(case, capsys):
    expected, costs = json.loads(case.with_suffix(".expected.json").read_text()), Costs()
    for person, posterior in expected["people"].items():
        assert main(["advise", str(case), "--person", person, "--json"]) == 0
        advice, infectious = json.loads(capsys.readouterr().out), posterior["infectiousness"][-1]
        assert advice["infected"] == pytest.approx(posterior["infected"], abs=1e-5)
        assert advice["infectiousness"] == pytest.approx(infectious, abs=1e-5)
        harm = infectious * costs.contact_rate * costs.infection
        by_rule = {"positive_test": True, "symptoms": True, "no_evidence": False}
        assert advice["isolate"] == by_rule.get(advice["rule"], harm > costs.isolation_day)
        assert advice["isolate"] == advice["reasons"][0].startswith("Stay at home")


def test_the_plain_output_has_a_verdict_and_reasons(capsys):
    assert main(["advise", str(FOLDER / "false-negative-known.json"), "--person", "c"]) == 0
    verdict, _, *reasons = capsys.readouterr().out.splitlines()
    assert verdict == "c, day 10: isolate; no test; release expected in 5 days."
    assert "- You should be able to go out again in 5 days." in reasons


@pytest.mark.parametrize(
    ("person", "costs", "cause"),
    [
        ("nobody", {}, "nobody has the id 'nobody'; the people are 'a'"),
        ("a", {"isolation": 1}, "costs.isolation is not a setting"),
        ("a", {"fatality": 5}, "costs.fatality is 5"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(person, costs, cause, tmp_path, capsys):
    path = tmp_path / "mine.json"
    path.write_text(json.dumps(json.loads((FOLDER / "alone.json").read_text()) | {"costs": costs}))
    assert main(["advise", str(path), "--person", person]) == 2
    assert f"mine.json: {cause}" in capsys.readouterr().err


def odd_case(seed):
    """Any shape of curve and log, down to one step, with zeros and ones among the numbers."""
    rng = np.random.default_rng(seed)
    steps, delays, lags = rng.choice([1, 2, 9, 30], 3)
    top = rng.choice([0.2, 0.7])

    def chances(count):
        return rng.random(count) * rng.choice([0, 0.1, 1])

    curves = Curves(
        incubation=rng.dirichlet(np.ones(delays)),
        asymptomatic_share=rng.choice([0, 0.3, 1]),
        shedding_first_step=int(rng.integers(-12, 4)),
        shedding=chances(lags),
        asymptomatic_shedding=chances(lags),
        background_rate=rng.choice([0, 0.01, 0.3]),
        false_onset_rate=rng.choice([0, 0.01]),
        tests={
            kind: TestCurve(int(rng.integers(-9, 9)), chances(rng.integers(1, 20)), specificity)
            for kind, specificity in zip("abc", rng.choice([0.9, 1], rng.integers(4)), strict=False)
        },
        top_fifth_share=top,
    )
    contacts, pairs = rng.integers(6), rng.integers(3)
    log = Log(
        steps,
        contact_steps=np.sort(rng.integers(steps, size=contacts)),
        contact_weights=rng.choice([0, 1, 1e4], contacts),
        pair_weights=rng.choice([0, 2, 1e4], (pairs, steps)),
        tests=[TestResult(rng.integers(steps), kind, rng.random() < 0.3) for kind in curves.tests],
        reported=rng.random(steps) < 0.05,
        past_weight=rng.choice([0, 2]),
        carried=rng.random((steps, delays, 2 if top == 0.2 else 4)) if seed % 2 else None,
    )
    inbox = Inbox(
        chances(contacts),
        10 ** rng.uniform(-3, 6, contacts),
        chances((pairs, steps)) / steps / 2 * (log.pair_weights > 0),
        rng.uniform(0.6, 50, (pairs, steps)),
    )
    costs = Costs(isolation_day=rng.choice([0, 0.5, 20]), other_test=rng.choice([0, 0.5]))
    return curves, costs, log, inbox


@pytest.mark.parametrize("seed", range(80))
def test_odd_curves_and_logs_get_coherent_advice(seed):
    curves, costs, log, inbox = odd_case(seed)
    advice, logs = advise(curves, costs, log, inbox), Logs.of([log])
    beliefs = update(logs, curves, inbox)
    today = infectiousness(beliefs, make_tables(curves, logs))[0, -1]
    assert advice.infected == pytest.approx(beliefs.infected[0], abs=1e-6)
    assert advice.infectiousness == pytest.approx(today, abs=1e-6)
    assert advice.isolate == (advice.isolate_in == 0)
    if advice.test_rule == "least_cost":
        assert (advice.test_gain > 0) == (advice.test_in == 0)
    assert "nan" not in json.dumps(asdict(advice), allow_nan=False)
    untested = advise(curves, replace(costs, other_test=1e6), log, inbox)
    assert advice.expected_cost <= untested.expected_cost + 1e-6


def test_a_persons_own_contact_rate_replaces_the_default():
    curves = Curves(np.ones(1), 0.0, 0, np.full(6, 0.1), np.zeros(6), 0.01, 1e-4)
    log = Log(6, reported=[0, 1, 0, 0, 0, 0])
    case = (curves, Costs(), log, Inbox.silent(Logs.of([log])))
    assert advise(*case).isolate
    assert not advise(*case, contact_rate=0.01).isolate
    with pytest.raises(ValueError, match="contact_rate is nan"):
        advise(*case, contact_rate=np.nan)


def test_advice_needs_numpy_alone():
    code = "import sys, epipool_client.advice; print(*{'scipy', 'numba'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()


def test_the_documented_scenario_gives_the_documented_advice(tmp_path, capsys):
    page = (FOLDER.parents[1] / "docs" / "scenarios.md").read_text()
    path = tmp_path / "scenario.json"
    path.write_text(page.split("```json\n")[1].split("```")[0])
    assert main(["advise", str(path), "--person", "bo"]) == 0
    assert f"--person bo\n{capsys.readouterr().out}```" in page
