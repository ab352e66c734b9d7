import json
from pathlib import Path

import pytest

from epipool.cli import main

CASE = Path(__file__).parents[1] / "cases" / "one-meeting.json"


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: s["contacts"][0].update(b="nobody"), "contacts.0: nobody has the id 'nobody'"),
        (lambda s: s["contacts"][0].update(day=99), "contacts.0: day 99 is outside"),
        (lambda s: s["people"][1].update(id="a"), "'a' is used twice"),
        (lambda s: s["model"].update(incubation=[0.5, 0.1]), "sums to 0.6"),
        (lambda s: s["model"].update(background_rate=2), "model.background_rate"),
        (lambda s: s["model"].update(tests={}), "no kind 'pcr'"),
        (lambda s: s.pop("days"), "days: Field required"),
    ],
)
def test_a_mistake_names_the_file_the_place_and_the_cause(spoil, cause, tmp_path, capsys):
    scenario = json.loads(CASE.read_text())
    spoil(scenario)
    (path := tmp_path / "bad.json").write_text(json.dumps(scenario))
    assert main(["infer", str(path)]) == 2
    error = capsys.readouterr().err
    assert "bad.json" in error
    assert cause in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_by_another_editor_gives_the_same_answer(encoding, tmp_path, capsys):
    main(["infer", str(CASE)])
    expected = capsys.readouterr().out
    (path := tmp_path / "saved.json").write_text(CASE.read_text(), encoding, newline="\r\n")
    assert main(["infer", str(path)]) == 0
    assert capsys.readouterr().out == expected
