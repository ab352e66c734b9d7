import json
import shutil

import pytest

from epipool.authoring.checks import check_family
from epipool.simulation import write_study
from epipool_models.families.model import Model
from epipool_server.refit.effort import DRAFT
from tests.workbench.helpers import code_blocks, outbreak, rows_of, run

GUIDE = dict(
    zip(("loglogistic.py", "mixture.py"), code_blocks("model-authors.md", "python"), strict=True)
)

FAULTY = """
import pymc as pm
from epipool_models.families import *

@incubation_family(scale=positive(2, 8))
def unscaled(days, scale):
    return pm.math.exp(-days / scale)

@sensitivity_family(level=positive(0.5, 2))
def above_one(days, level):
    return level

@shedding_family(end=real(2, 9))
def hard_step(days, end):
    return pm.math.switch(days < end, 1.0, 0.0)

@shedding_family(end=real(2, 9))
def root_of_zero(days, end):
    return pm.math.sqrt((end - days) * (days < end))

@shedding_family(depth=probability(0.2, 0.8))
def zigzag(days, depth):
    return 1 + depth * pm.math.cos(3.14159 * days)

@incubation_family(scale=positive(2, 8))
def plain_python(days, scale):
    import math
    return math.exp(-days / scale) / scale
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """An author's own folder. One for all tests, so that each family compiles once."""
    made = tmp_path_factory.mktemp("author")
    for name, code in (GUIDE | {"faulty.py": FAULTY}).items():
        (made / name).write_text(code)
    return made


@pytest.fixture
def follow_guide(folder, capsys, monkeypatch):
    """Run the guide's commands for one of its files, and give what `fit --json` prints."""
    monkeypatch.chdir(folder)

    def follow(file, *options):
        assert len(GUIDE[file].splitlines()) < 20
        commands = code_blocks("model-authors.md", "sh")[0].replace("epipool ", "").splitlines()
        check, fit = (command for command in commands if file in command)
        status, out, _ = run(capsys, check)
        assert (status, [line.split()[0] for line in out.splitlines()]) == (0, ["ok"] * 5)
        assert (folder / f"{check.rpartition(':')[2]}-prior.png").read_bytes()[1:4] == b"PNG"
        status, out, _ = run(capsys, " ".join([fit, "--json", *options]))
        assert status == 0
        return json.loads(out)

    return follow


@pytest.fixture
def truth(folder, tmp_path, monkeypatch):
    """Of simulated cases in cases.csv, whose every refit is a draft. Lauer's get the full one."""
    monkeypatch.setattr("epipool.fitting.rounds.FULL", DRAFT)
    simulated = outbreak()
    write_study(simulated.study, tmp_path)
    shutil.copy(tmp_path / "people.csv", folder / "cases.csv")
    return simulated.truth


def covers(document, truth):
    median = document["summary"]["incubation.median"]
    return median["lower"] < truth["incubation.median"] < median["upper"] < median["lower"] + 1.5


def test_the_guides_mixture_recovers_simulated_cases(follow_guide, truth):
    assert covers(follow_guide("mixture.py"), truth)


def test_the_guides_loglogistic_is_compared_in_a_report(follow_guide, truth, folder, request):
    document = follow_guide("loglogistic.py", "--compare --out results")
    assert covers(document, truth)
    assert (folder / "results" / "posterior.nc").read_bytes()[1:4] == b"HDF"

    page = request.getfixturevalue("page")
    page.goto((folder / "results" / "report.html").as_uri())
    ranked = sorted(
        document["comparison"], key=lambda f: -document["comparison"][f]["log_evidence"]
    )
    rows = page.locator("#comparison tbody th").all_inner_texts()
    assert [row.split()[0] for row in rows] == ranked
    assert "120 people, 0 rows left out" in page.inner_text("header")
    assert all(each["settled"] for each in document["comparison"].values())
    assert page.locator(".notice.stop").count() == 0
    with page.expect_download() as started:
        page.click("a:has-text('summary.csv')")
    saved = {row["quantity"]: row for row in rows_of(started.value.path().read_bytes())}
    mean = document["summary"]["incubation.median"]["mean"]
    assert float(saved["incubation.median"]["mean"]) == pytest.approx(mean)


@pytest.mark.parametrize("file", GUIDE)
def test_the_guides_families_fit_lauers_cases(follow_guide, folder, real_data, file):
    shutil.copy(real_data / "lauer" / "cases.csv", folder / "cases.csv")
    document = follow_guide(file)
    assert document["diagnostics"]["settled"]
    assert 4.5 < document["summary"]["incubation.median"]["mean"] < 5.79  # the published interval


@pytest.mark.parametrize("curve", ["incubation", "shedding", "sensitivity.pcr"])
def test_the_default_families_pass(curve):
    assert {finding.verdict for finding in check_family(Model(), curve).findings} == {"ok"}


@pytest.mark.parametrize(
    ("name", "check", "cause"),
    [
        ("unscaled", "sums to one", "over positive delays it sums to"),
        ("above_one", "values", "between 0 and 1"),
        ("hard_step", "gradients", "jumps as end changes"),
        ("root_of_zero", "gradients", "not finite"),
        ("zigzag", "fits the basis", "information on depth"),
    ],
)
def test_each_fault_fails_its_own_check(folder, capsys, monkeypatch, name, check, cause):
    monkeypatch.chdir(folder)
    status, out, _ = run(capsys, f"family check faulty.py:{name} --json")
    failure = next(found for found in json.loads(out)["findings"] if found["verdict"] == "FAILED")
    assert (status, failure["check"]) == (1, check)
    assert cause in failure["detail"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("faulty.py:plain_python", "the family plain_python fails"),
        ("faulty.py:absent", "has no 'absent'"),
        ("gama", "no incubation family is called 'gama'"),
        ("gamma --curve sensitivity.x", "the model has incubation, shedding"),
        ("gamma --plot plot.doc", "give a .png"),
    ],
)
def test_a_mistake_is_named(folder, capsys, monkeypatch, arguments, cause):
    monkeypatch.chdir(folder)
    status, _, err = run(capsys, f"family check {arguments}")
    assert (status, cause in err) == (2, True)


def test_an_installed_family_goes_by_its_name(tmp_path, capsys, monkeypatch):
    (tmp_path / "my_delays.py").write_text(GUIDE["loglogistic.py"])
    (metadata := tmp_path / "my_delays-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: my-delays\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[epipool.incubation]\nfisk = my_delays:loglogistic")
    monkeypatch.syspath_prepend(tmp_path)
    assert "weibull, fisk" in run(capsys, "family list")[1]
    assert "incubation.shape" in Model().with_family("incubation", "fisk").parameters
