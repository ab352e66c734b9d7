import json
import subprocess
import sys
import warnings
from dataclasses import replace

import jsonschema
import numpy as np
import pytest
from scipy import stats

import epipool
from epipool.authoring.fetch import choose_round
from epipool_models.families.delays import date_difference_rule
from epipool_models.families.epiparameter import priors_of
from epipool_models.quadratic.layout import Layout, Span
from epipool_server.http_client import Server
from epipool_server.refit import Posterior
from epipool_server.reports.exports import daily
from epipool_server.reports.exports.epiparameter import to_epiparameter
from epipool_server.reports.exports.formats import FORMATS
from epipool_server.reports.exports.history import void_rounds
from epipool_server.reports.exports.result import Result
from epipool_server.web.cache import DocumentCache
from epipool_server.web.documents import Document
from tests.workbench.helpers import FORMULA_KIND, HTML_KIND, code_blocks, get, rows_of, run


def export(pool, name, number=3):
    reply = get(pool, f"/v1/rounds/{number}/exports/{name}")
    assert reply.status == 200, reply.data
    return reply.data


@pytest.fixture(scope="module")
def summary(pool):
    return get(pool, "/v1/posterior").json()["summary"]


def test_arviz_gets_the_published_posterior_and_its_prior(pool, summary):
    data = epipool.load_posterior(pool.url)
    median = data.posterior["incubation.median"]
    assert median.dims == ("chain", "draw")
    assert float(median.mean()) == pytest.approx(summary["incubation.median"]["mean"])
    assert data.prior["incubation.median"].std() > 5 * median.std()
    curve = data.posterior["incubation"]
    np.testing.assert_allclose(curve.sum("incubation.days_since_exposure"), 1, rtol=1e-5)
    assert data.sample_stats["diverging"].shape == median.shape
    assert (data.posterior.attrs["round"], data.posterior.attrs["settled"]) == (3, 1)
    assert (median.attrs["prior_only"], data.posterior["shedding"].attrs["prior_only"]) == (0, 1)
    names = {variable.attrs["long_name"] for variable in data.posterior.data_vars.values()}
    assert {f"sensitivity.{kind}.since_onset" for kind in (HTML_KIND, FORMULA_KIND)} < names


def test_the_guides_python_runs_and_the_file_opens_in_arviz(pool, capsys, tmp_path):
    names = {}
    code = code_blocks("epidemiologists.md", "python")[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor
        exec(code.replace("http://127.0.0.1:8000", pool.url), names)
    assert "incubation.p95" in capsys.readouterr().out
    (tmp_path / "posterior.nc").write_bytes(export(pool, "posterior.nc"))
    opened = names["arviz"].from_netcdf(tmp_path / "posterior.nc")
    assert opened.prior["shedding"].equals(names["data"].prior["shedding"])


@pytest.mark.parametrize(("number", "warning"), [(0, "only the prior"), (2, "not settled")])
def test_a_doubtful_round_is_named(pool, number, warning):
    assert any(warning in doubt for doubt in choose_round(Server(pool.url), number)[1])


def test_loading_a_draft_warns(pool):
    with pytest.warns(UserWarning, match="not settled"):
        assert epipool.load_posterior(pool.url, round=2).posterior.attrs["settled"] == 0


def test_importing_stays_light():
    for module, heavy in [
        ("epipool", "numpy urllib3"),
        ("epipool_server.web.app", "pymc pytensor numba xarray matplotlib scipy"),
    ]:
        code = f"import sys, {module}; print(*(m for m in {heavy.split()} if m in sys.modules))"
        assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_the_tables_agree_with_the_publication(pool, summary):
    rows = {row["quantity"]: row for row in rows_of(export(pool, "summary.csv"))}
    assert rows.keys() == summary.keys()
    for key, row in rows.items():
        assert float(row["upper"]) == pytest.approx(summary[key]["upper"])
        assert (row["prior_only"] == "TRUE") == (not key.startswith("incubation."))
    draws = [r for r in rows_of(export(pool, "draws.csv")) if r["quantity"] == "incubation.sd"]
    mean = np.mean([float(row["value"]) for row in draws])
    assert mean == pytest.approx(summary["incubation.sd"]["mean"])
    assert {row["settled"] for row in rows_of(export(pool, "curves.csv", 2))} == {"FALSE"}


@pytest.mark.parametrize("name", [name for name in FORMATS if name.endswith(".csv")])
def test_no_cell_is_a_formula(pool, name):
    cells = {cell for row in rows_of(export(pool, name)) for cell in row.values()}
    for cell in cells:
        assert not cell.lstrip().startswith(("=", "+", "@", "-")) or np.isfinite(float(cell))
    assert name in ("daily.csv", "epidemic.csv") or any(FORMULA_KIND in cell for cell in cells)


def test_daily_probabilities_have_the_published_means(pool, summary):
    rows = rows_of(export(pool, "daily.csv"))
    for delay in ("incubation", "generation_time"):
        chances = np.array([float(row["probability"]) for row in rows if row["delay"] == delay])
        assert chances.sum() == pytest.approx(1, abs=1e-8)
        mean = chances @ np.arange(len(chances))
        assert mean == pytest.approx(summary[f"{delay}.mean"]["mean"], rel=0.005)
    assert chances[0] == 0


@pytest.mark.parametrize(("step", "scale"), [(1, 1), (0.25, 0.3), (0.3, 1), (2, 8)])
def test_daily_probabilities_match_simulated_dates_at_any_step(step, scale):
    delay, rng = stats.gamma(5, scale=scale), np.random.default_rng(0)
    layout = Layout(step, int(25 * scale / step), Span(-2, 5))
    nodes, rule = date_difference_rule(layout)
    values = np.zeros((1, layout.value_count))
    values[0, layout.blocks["incubation"].values] = delay.pdf(nodes) @ rule
    days = (rng.random(1_000_000) + delay.rvs(1_000_000, random_state=rng)).astype(int)
    found = daily.incubation(layout, values)[0]
    simulated = np.bincount(days, minlength=len(found))[: len(found)] / len(days)
    np.testing.assert_allclose(found, simulated, atol=0.0015)
    length = round(5 * scale)
    missed = daily.missed_by_quarantine(layout, values)[0, length]
    assert missed == pytest.approx(np.mean(days > length), abs=0.003)


def entry_under(pool, family):
    """The settled round's entry, as if its draws were those of `family`."""
    publication = pool.store.rounds.publication(3)
    publication.report["model"]["families"]["incubation"] = family
    posterior = Posterior.decode(pool.store.rounds.file(3, "record"))
    result = Result(replace(publication), posterior, publication.report["diagnostics"])
    return json.loads(to_epiparameter(result))


@pytest.mark.parametrize("family", ["lognormal", "gamma", "weibull"])
def test_an_entrys_parameters_give_its_summaries_and_read_back(pool, summary, family):
    (entry,) = entry_under(pool, family)
    p, reported = entry["probability_distribution"]["parameters"], entry["summary_statistics"]
    if family == "lognormal":
        delay = stats.lognorm(p["sdlog"], scale=np.exp(p["meanlog"]))
    else:
        delay = (stats.gamma if family == "gamma" else stats.weibull_min)(p["shape"], 0, p["scale"])
    assert (delay.mean(), delay.std()) == pytest.approx((reported["mean"], reported["sd"]), 0.02)
    priors, mean = priors_of(entry), summary["incubation.mean"]
    assert priors["family"] == family
    assert priors["mean"] == pytest.approx([mean["lower"], mean["upper"]], rel=0.02)


def test_an_entry_carries_its_doubts(pool):
    notes = [json.loads(export(pool, "epiparameter.json", n))[0]["notes"] for n in (0, 2, 3)]
    assert [note.split()[0] for note in notes] == ["PRIOR", "NOT", "Posterior"]


def test_entries_pass_epiparameters_schema(pool, real_data):
    schema = json.loads((real_data / "epiparameter" / "data_dictionary.json").read_bytes())
    for family in ("lognormal", "gamma", "weibull", "mine.py:own"):
        jsonschema.validate(entry_under(pool, family), schema)
    jsonschema.validate(json.loads(export(pool, "epiparameter.json", 0)), schema)


def test_the_command_saves_what_the_routes_serve(pool, capsys, tmp_path):
    status, out, err = run(capsys, f"export --url {pool.url} --out {tmp_path} --disease 'Flu A'")
    assert (status, len(out.splitlines()), err) == (0, len(FORMATS), "")
    assert (tmp_path / "round-3-daily.csv").read_bytes() == get(pool, "/v1/exports/daily.csv").data
    assert json.loads((tmp_path / "round-3-epiparameter.json").read_text())[0]["disease"] == "Flu A"
    status, out, err = run(capsys, f"export summary.csv --round 1 --url {pool.url} --out -")
    assert out.encode() == export(pool, "summary.csv", 1)
    assert "round 1 has not settled" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--url {url} --round 9", "round 9 is not published"),
        ("--url {url} --round -1", "numbered from 0"),
        ("--url {url} table.xls", "no export is called"),
        ("--url {url} --out -", "prints one file"),
        ("--url {url}/elsewhere", "answered 404"),
        ("--url 127.0.0.1", "not a server's address"),
        ("--data {folder}", "no server is running"),
    ],
)
def test_the_command_names_a_mistake(pool, capsys, tmp_path, arguments, cause):
    status, out, err = run(capsys, "export " + arguments.format(url=pool.url, folder=tmp_path))
    assert (status, out) == (2, "")
    assert cause in err


def test_routes_refuse_what_does_not_exist(pool):
    for route in ("/v1/rounds/9/exports/daily.csv", "/v1/exports/x.csv", "/rounds/9"):
        assert get(pool, route).status == 404


def test_a_round_is_void_if_its_sums_are():
    # Round 2 is voided by 4, which goes back to 1. Then 1 is voided too, by 6.
    sizes = {0: (0, 0), 1: (10, 10), 2: (30, 20), 3: (30, 0), 4: (10, 0), 5: (30, 20), 6: (0, 0)}
    history = [{"round": n, "messages": m, "new_messages": new} for n, (m, new) in sizes.items()]
    assert void_rounds(history[:6], range(2, 5)) == {2, 3}
    assert void_rounds(history, range(1, 7)) == {1, 2, 3, 4, 5}


def test_the_cache_makes_a_document_once_and_forgets_the_least_used():
    cache, made = DocumentCache(most_bytes=20), []
    for key in "abacab":
        cache.get(key, lambda key=key: made.append(key) or Document.of("", bytes(10), "text/plain"))
    assert made == list("abcb")
