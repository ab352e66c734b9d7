import json
from pathlib import Path

import pytest

from epipool.cli import main

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def story(tmp_path, capsys):
    """The advice for one person of a scenario that has the shared cases' disease."""

    def advised(person, days, people, contacts=(), costs=None, **disease):
        scenario = json.loads((CASES / "alone.json").read_text())
        scenario |= {
            "days": days,
            "people": [{"id": name, **evidence} for name, evidence in people.items()],
            "contacts": [{"day": day, "a": a, "b": b} for day, a, b in contacts],
            "costs": costs or {},
        }
        scenario["model"] |= disease
        path = tmp_path / "story.json"
        path.write_text(json.dumps(scenario))
        assert main(["advise", str(path), "--person", person, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return advised
