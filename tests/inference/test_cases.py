import json
from pathlib import Path

import numpy as np
import pytest

from epipool.cli import main

CASES = sorted(
    p for p in (Path(__file__).parents[1] / "cases").glob("*.json") if p.suffixes == [".json"]
)


def assert_matches(found, expected, tolerance):
    assert found["people"].keys() == expected["people"].keys()
    for person, posterior in expected["people"].items():
        for name, values in posterior.items():
            np.testing.assert_allclose(
                found["people"][person][name], values, atol=tolerance, rtol=0
            )
    found, expected = (
        {(t["day"], t["from"], t["to"]): t["probability"] for t in result["transmissions"]}
        for result in (found, expected)
    )
    assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("flags", "tolerance"), [([], 1e-5), (["--wire"], 0.01)], ids=["direct", "wire"]
)
@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_infer_gives_the_expected_answer(case, flags, tolerance, capsys):
    assert main(["infer", str(case), *flags]) == 0
    output = capsys.readouterr()
    assert output.err == ""
    expected = json.loads(case.with_suffix(".expected.json").read_text())
    assert_matches(json.loads(output.out), expected, tolerance)


@pytest.mark.parametrize(
    ("flags", "tolerance"), [([], 0.02), (["--wire"], 0.03)], ids=["direct", "wire"]
)
@pytest.mark.parametrize("number", range(6))
def test_a_household_is_near_the_exact_chance_of_exposure_by_each_day(
    number, flags, tolerance, capsys
):
    case = CASES[0].parent / "households" / f"household-{number}.json"
    assert main(["infer", str(case), *flags]) == 0
    found = json.loads(capsys.readouterr().out)["people"]
    for person, exact in json.loads(case.with_suffix(".expected.json").read_text())[
        "people"
    ].items():
        by_day = (np.cumsum(each["exposure_day"]) for each in (found[person], exact))
        np.testing.assert_allclose(*by_day, atol=tolerance, rtol=0)


def test_someone_who_infects_a_whole_choir_is_not_impossible(tmp_path, capsys):
    scenario = json.loads((CASES[0].parent / "alone.json").read_text())
    ill = {"onsets": [6], "tests": [{"day": 6, "kind": "pcr", "positive": True}]}
    singers = [{"id": str(number), **ill} for number in range(300)]
    scenario["model"]["background_rate"] = 1e-6
    scenario |= {
        "days": 8,
        "people": [{"id": "source"}, *singers],
        "contacts": [{"day": 3, "a": "source", "b": each["id"], "weight": 8} for each in singers],
    }
    (path := tmp_path / "choir.json").write_text(json.dumps(scenario))
    assert main(["infer", str(path)]) == 0
    people = json.loads(capsys.readouterr().out)["people"]
    assert people["source"]["infected"] > 0.999
    assert people["0"]["exposure_day"][3] > 0.99
