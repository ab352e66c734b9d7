import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from epipool_models.families.epiparameter import priors_of, read_entry
from epipool_models.families.model import Model
from epipool_models.families.model_file import format_model, read_model
from epipool_models.families.registry import ModelError
from epipool_models.quadratic.layout import Layout, Span
from tests.workbench.helpers import ODD_LAYOUT, code_blocks, run

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-v1.toml"


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return read_model(tmp_path / "model.toml")

    return from_text


def test_a_file_of_version_1_opens():
    assert read_model(FIXTURE) == Model(
        Layout(0.5, 43, Span(-10, 31), (("pcr", Span(-14, 85)), ("lateral flow", Span(-6, 35)))),
        families={"incubation": "gamma"},
        priors={
            "incubation.mean": (2, 9),
            "incubation.cv": (0.5, 0.5),
            "shedding.amount": (0.05, 1),
            "shedding.top_fifth_share": (0.2, 0.2),
            "sensitivity.pcr.level": (0.7, 0.99),
            "specificity.pcr": (0.999, 0.999),
            "sensitivity.lateral flow.duration": (3, 9),
            "asymptomatic_share": (0.1, 0.5),
        },
        regions={"default": 1, "North East": 2.5},
        costs={"isolation_day": 0.25, "tests": {"pcr": 2, "lateral flow": 0.1}},
        threshold=0.002,
        damping=0.5,
    )


def test_the_version_alone_gives_the_defaults(read):
    assert read("version = 1") == Model()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "m.toml").write_text(FIXTURE.read_text(), encoding=encoding, newline="\r\n")
    assert read_model(tmp_path / "m.toml") == read_model(FIXTURE)


@pytest.mark.parametrize(
    "layout", [Layout(), ODD_LAYOUT, Layout(0.1, 71, Span(-3, 30)), Layout(1 / 3, 50, Span(-7, 9))]
)
def test_a_model_survives_being_written_and_read(read, layout):
    for model in (Model(layout), read_model(FIXTURE)):
        assert read(format_model(model.to_json())).to_json() == model.to_json()


def test_a_family_is_found_beside_the_model_file(read, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(code_blocks("model-authors.md", "python")[0])
    monkeypatch.chdir(tmp_path.parent)
    model = read('version = 1\n[incubation]\nfamily = "mine.py:loglogistic"\nshape = 4')
    assert model.families["incubation"] == f"{tmp_path.resolve() / 'mine.py'}:loglogistic"
    assert model.parameters["incubation.shape"].fixed


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("step = 0", "step: the time step must be a positive"),
        ("step = 0.01", "incubation.days: 0 to 27 days is 2701 steps"),
        ("step = 1e-320", "incubation.days"),
        ("threshold = nan", "threshold: must be a number"),
        ("damping = 2", "damping: must be above 0"),
        ("incubaton = 1", "incubaton: no such setting; did you mean incubation?"),
        ("incubation = 5", "incubation: must be a table"),
        ("[incubation]\nmean = [9, 3]", "incubation.mean: the interval 9.0 to 3.0 runs backwards"),
        ("[incubation]\nmean = [1, 2, 3]", "incubation.mean: must be a 95% interval"),
        ("[incubation]\nmean = '5'", "incubation.mean: must be a number"),
        ("[incubation]\nmean = 0", "incubation.mean"),
        ("[incubation]\nmedian = 5", "incubation.median: no such setting"),
        ("[incubation]\ndays = [2, 20]", "incubation.days: must start at 0"),
        ("[incubation]\nfamily = 'gama'", "incubation.family: no incubation family is called"),
        ("[incubation]\nfamily = 'no.py:x'", "no.py: no such file"),
        ("[incubation]\nepiparameter = 'no.json'", "incubation.epiparameter: .*no.json: No such"),
        ("[population]\nasymptomatic_share = [20, 40]", "between 0.0 and 1.0"),
        ("[tests.'a b']\nlevel = true", 'tests."a b".level: must be a number'),
        ("[tests]\npcr = 1", "tests.pcr: must be a table"),
        ("[regions]\nnorth = -1", "regions.north: must be a multiple"),
        ("[costs]\nfatality = 2", "costs.fatality is 2"),
        ("[costs]\ntests = { pcrr = 2 }", "costs.tests.pcrr: no such setting"),
        ("mean = 5,2", "it is not TOML: .*line 2"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(read, text, cause):
    with pytest.raises(ModelError, match=f"model.toml: .*{cause}"):
        read(f"version = 1\n{text}")


@pytest.mark.parametrize(("text", "cause"), [("", "missing"), ("version = 2", "version 1, not 2")])
def test_the_version_is_checked(read, text, cause):
    with pytest.raises(ModelError, match=cause):
        read(text)


def test_the_guides_file_is_printed_in_full(capsys, read, tmp_path):
    model = read(code_blocks("model-authors.md", "toml")[1])
    status, out, _ = run(capsys, f"model check {tmp_path / 'model.toml'}")
    assert (status, read(out).to_json()) == (0, model.to_json())
    status, _, err = run(capsys, f"model check {tmp_path / 'absent.toml'}")
    assert (status, "absent.toml: No such file" in err) == (2, True)


def entry(name, parameters=(), metadata=(), offset=0, **summary):
    return {
        "epi_name": "incubation period",
        "probability_distribution": {
            "prob_distribution": name,
            "parameters": dict(parameters),
            "offset": offset,
        },
        "summary_statistics": summary,
        "metadata": {"units": "days", "sample_size": 100, **dict(metadata)},
    }


LOGNORMAL, GAMMA = stats.lognorm(0.4, scale=5), stats.gamma(4, scale=1.5)
WEIBULL = stats.weibull_min(2.5, scale=6)


def by_quantiles(name, delay):
    return entry(
        name,
        quantile_names=["5", "95"],
        quantile_values=list(delay.ppf([0.05, 0.95])),
        median=delay.median(),
    )


@pytest.mark.parametrize(
    ("reported", "delay"),
    [
        (entry("lnorm", {"meanlog": np.log(5), "sdlog": 0.4}), LOGNORMAL),
        (entry("lnorm", median=5, dispersion=np.exp(0.4)), LOGNORMAL),
        (entry("lnorm", {"precision": 6.25}, {"units": "hours"}, median=120), LOGNORMAL),
        (entry("gamma", {"shape": 4, "scale": 1.5}), GAMMA),
        (entry("gamma", mean=6, sd=3), GAMMA),
        (entry("weibull", {"shape": 2.5, "scale": 6}), WEIBULL),
        (by_quantiles("lnorm", LOGNORMAL), LOGNORMAL),
        (by_quantiles("gamma", GAMMA), GAMMA),
        (by_quantiles("weibull", WEIBULL), WEIBULL),
    ],
)
def test_every_way_of_reporting_a_delay_centres_the_prior_on_it(reported, delay):
    priors = priors_of(reported)
    assert stats.gmean(priors["mean"]) == pytest.approx(delay.mean(), rel=0.01)
    assert stats.gmean(priors["cv"]) == pytest.approx(delay.std() / delay.mean(), rel=0.01)
    assert priors["mean"][1] - priors["mean"][0] > 3.92 * delay.std() / 10


def test_an_entrys_interval_becomes_the_prior(read, tmp_path):
    reported = entry("gamma", mean=6, mean_ci_limits=[4, 9], mean_ci=95, sd=3)
    (tmp_path / "p.json").write_text(json.dumps([{"epi_name": "serial interval"}, reported]))
    start = "version = 1\n[incubation]\nepiparameter = "
    model = read(f"{start}'p.json'\ncv = 0.4")
    assert model.families == {"incubation": "gamma"}
    assert model.priors == {"incubation.mean": (4, 9), "incubation.cv": (0.4, 0.4)}
    widened = read(f"{start}{{ file = 'p.json', entry = 2, widen = 2 }}")
    assert widened.priors["incubation.mean"] == pytest.approx((6 / 2.25, 6 * 2.25), rel=1e-3)


@pytest.mark.parametrize(
    ("reported", "cause"),
    [
        (entry("lnorm", mean=5.6, mean_ci_limits=[4.4, 4.8], sd=3), "outside its own interval"),
        (entry("lnorm", mean=7, sd=1, quantile_names=["95"], quantile_values=[17]), "reports 17"),
        (entry("gamma", mean=6, sd=3, offset=4), "shifted"),
        (entry("gamma", metadata={"extrinsic": True}, mean=6, sd=3), "in the vector"),
        (entry("gamma", metadata={"sample_size": None}, mean=6, sd=3), "nor a sample size"),
        (entry(None, lower_range=2, upper_range=20), "no mean, median or parameters"),
        (entry("gamma", mean=6, sd=3) | {"epi_name": "serial interval"}, "serial interval"),
        (entry("gamma", mean="six", sd=3), "entry 1"),
        ([1, 2], "schema"),
    ],
)
def test_an_unusable_entry_is_refused(tmp_path, reported, cause):
    (tmp_path / "p.json").write_text(json.dumps([reported]))
    with pytest.raises(ValueError, match=cause):
        read_entry(tmp_path / "p.json", 1, 1.0)


def test_the_librarys_incubation_periods_are_read_or_refused_for_cause(real_data):
    path, refused = real_data / "epiparameter" / "parameters.json", []
    for number, reported in enumerate(json.loads(path.read_bytes()), start=1):
        if reported["epi_name"] == "incubation period":
            try:
                lower, upper = read_entry(path, number, 1.0)["mean"]
            except ValueError:
                refused.append(number)
                continue
            assert lower < reported["summary_statistics"].get("mean", (lower + upper) / 2) < upper
    assert refused == [27, 42, 43, 57, 105, 126, 127]
