import re

from epipool_models.findings import Finding, findings_in, verdict
from tests.support.released import ROOT


def test_the_manual_lists_every_code_that_the_product_gives():
    sources = (p for top in ("models", "param_server", "study") for p in (ROOT / top).rglob("*.py"))
    given = {c for path in sources for c in re.findall(r'Finding\(\s*"(\w+)"', path.read_text())}
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "findings.md").read_text(), re.M)
    assert given == set(listed) - {"code", "message", "action", "detail", "blocking"}


def test_there_is_one_finding_for_each_cause_and_each_warning():
    warning = Finding("a", "Mild.", "Look.", blocking=False)
    cause = Finding("b", "Grave.", "Wait.", "Three SDs.")
    found = verdict([warning, cause])
    assert (found["causes"], found["warnings"]) == (["Grave. Wait."], ["Mild. Look."])
    assert findings_in(found) == [cause, warning]
    assert [found["settled"], verdict([warning])["settled"]] == [False, True]


def test_a_round_from_an_earlier_release_keeps_its_causes():
    (cause,) = findings_in({"settled": False, "causes": ["the posterior is still moving"]})
    assert (str(cause), cause.blocking) == ("The posterior is still moving.", True)
