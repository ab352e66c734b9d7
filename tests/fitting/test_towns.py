"""Studies with contacts, from the command line down."""

import csv
import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from epipool.cli import main
from epipool.fitting.fit import STUDY_SETTINGS, FitOptions, fit_in, fit_through, model_for
from epipool.fitting.network_logs import StudyGrid
from epipool.fitting.network_phones import NetworkPhones
from epipool.fitting.pools import DirectPool
from epipool.records import Tests as Swabs
from epipool.simulation import Disease, Town, simulate_outbreak, write_study
from epipool_client.inference.derivatives.message import Assembler
from epipool_client.inference.groups import Group, own_factors
from epipool_client.inference.logs import Log, Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import make_tables
from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.local import LocalService
from epipool_server.refit.convergence import looped_share
from tests.support.findings import codes


def small_study(seed=0):
    town = Town(people=60, days=16, strangers=1)
    return simulate_outbreak(Disease(seeding=0.2), town, np.random.default_rng(seed)).study


def as_strangers(study):
    people = replace(study.people, household=None, household_size=None)
    contacts = replace(study.contacts, known=study.contacts.known & False)
    return replace(study, people=people, contacts=contacts)


def test_the_demo_learns_all_three_curves_from_priors_that_are_off(capsys):
    assert main(["demo", "--exit", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["diagnostics"]["settled"]
    assert result["truth"].keys() >= result["summary"].keys()
    for key in ("incubation.mean", "shedding.total", "sensitivity.pcr.peak"):
        truth, posterior, prior = (result[part][key] for part in ("truth", "summary", "prior"))
        assert abs(posterior["mean"] - truth) < 3 * posterior["sd"] < abs(prior["mean"] - truth)


def test_unmatched_housemates_are_never_reported_as_settled(tmp_path, capsys):
    study = small_study()
    ids = ("=1+1", *study.people.ids[1:])
    study = as_strangers(study)
    write_study(replace(study, people=replace(study.people, ids=ids)), tmp_path / "town")
    risks = tmp_path / "risks.csv"
    assert (
        main(["fit", str(tmp_path / "town"), "--json", "--max-rounds", "2", "--risks", str(risks)])
        == 0
    )
    output = capsys.readouterr()
    diagnostics = json.loads(output.out)["diagnostics"]
    assert not diagnostics["settled"]
    assert "unmatched_repeats" in codes(diagnostics)
    assert "not matched" in output.err
    with risks.open() as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == ["'=1+1", *ids[1:]]
    ill = np.isfinite(study.people.onset[:, 0])
    chance = np.array([float(row["infected"]) for row in rows])
    assert np.median(chance[ill]) > 0.9 > 0.3 > np.median(chance[~ill])


def test_a_fit_in_one_process_has_the_sums_of_a_served_one(refitter):
    study, options = small_study(), FitOptions(max_rounds=2)
    model = model_for(study, options)
    direct = DirectPool(model, refitter, options.seed)
    summary = fit_in(direct, study, options).result.publication.report["summary"]
    with LocalService(model, STUDY_SETTINGS, refitter=refitter) as service:
        served = fit_through(service, refitter, study, options).result.publication.report
        assert service.pooled() == direct.sums.likelihood
    assert direct.sums.messages == 2 * len(study.people.ids)
    assert served["summary"] == summary
    assert summary["incubation.mean"]["method_error"] > 0


def test_a_numerical_failure_names_the_person(tmp_path, capsys):
    study = small_study()
    person = np.flatnonzero(np.isfinite(study.people.onset[:, 0]))[0]
    write_study(study, tmp_path / "town")
    honest = Assembler.message
    people = iter(range(len(study.people.ids)))

    def overflowing(assembler, counted, *arguments, **tallies):
        value = np.inf if next(people) == person else counted.value
        return honest(assembler, counted._replace(value=value), *arguments, **tallies)

    with patch.object(Assembler, "message", overflowing):
        assert main(["fit", str(tmp_path / "town")]) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert repr(study.people.ids[person]) in message
    assert "check their dates" in message


def test_a_large_household_with_two_cases_does_not_infect_itself_in_a_ring(refitter):
    model = Model(
        Layout(tests=(("pcr", DEFAULT_TEST_SPAN),)), priors={"incubation.mean": (1.3, 1.9)}
    )
    prior = refitter.refit(model, Likelihood.zero(), None, 0).publication
    curves, steps = model.layout.curves(prior.expansion), 27
    later = (np.arange(steps) >= 7).astype(float)
    index = Log(steps, reported=np.eye(steps)[14], watched=1.0, logged_from=7, never_weight=0.0)
    well = Log(steps, background=later, logged_from=14)
    logs = Logs.of([index, replace(well, reported=np.eye(steps)[18], watched=1.0), *[well] * 6])
    logs = replace(logs, weights=np.array([0.0, 3.0]))
    tables = make_tables(curves, logs)
    group = Group(np.repeat(1 - np.eye(8, dtype=np.int64)[..., None], steps, axis=2))
    solution = group.settle(own_factors(logs, curves, Inbox.silent(logs), tables), tables)
    # The other six are alike, and nobody can be infected more than once.
    assert np.ptp(solution.infected[2:]) < 0.02
    assert np.abs(solution.edges.gradients[..., :-1] * tables.hazard).max() < 1


def test_matching_repeats_bundles_the_households_again():
    study = small_study()
    known, matched = (
        StudyGrid(study, 1).network(),
        StudyGrid(as_strangers(study), 1).network(match_repeats=True),
    )
    assert not matched.unmatched_weight.any()
    households = {tuple(each.members) for each in known.cliques if len(each.members) > 2}
    assert households
    assert households <= {tuple(each.members) for each in matched.cliques}


def test_groups_too_large_to_solve_count_as_loops(refitter):
    model = Model(Layout(tests=(("pcr", DEFAULT_TEST_SPAN),)))
    prior = refitter.refit(model, nothing := Likelihood.zero(), None, 0).publication
    for size, share in ((2, 0), (4, 0), (13, 1)):
        town = Town(people=26, days=12, strangers=1, household_sizes=(*[0] * (size - 1), 1))
        study = simulate_outbreak(Disease(seeding=0.2), town, np.random.default_rng(0)).study
        phones = NetworkPhones(StudyGrid(study, 1), prior.day)
        pool = sum((own for _, own in phones.likelihoods(prior)), nothing)
        assert looped_share(pool) == pytest.approx(share, abs=0.05)


def test_an_index_case_alone_is_no_evidence(refitter):
    study = small_study()
    ill = np.isfinite(study.people.onset[:, 0])
    # Nobody else is followed once contact begins, or tested, so all that is known is why each index
    # case was enrolled. A household would put contact before their one day of follow-up.
    followed = np.where(ill[:, None], study.people.followed, [-5.0, -4.0])
    people = replace(study.people, index_case=ill, followed=followed, household=None)
    none = np.zeros(0, dtype=np.int64)
    study = replace(study, people=people, tests=Swabs(none, none * 1.0, (), none > 0))
    model = Model(reporting="complete")  # as `fit` takes a study with index cases to be
    nothing = Likelihood.zero()
    prior = refitter.refit(model, nothing, None, 0).publication

    def pull_on_shedding(study):
        phones = NetworkPhones(StudyGrid(study, 1), prior.day)
        pool = sum((own for _, own in phones.likelihoods(prior)), nothing)
        gradient = pool.linear - pool.precision @ model.layout.coordinates(prior.expansion)
        return np.abs(gradient[model.layout.blocks["shedding_hazard"].coordinates]).max()

    unconditioned = replace(study, people=replace(people, index_case=ill & False))
    assert pull_on_shedding(study) < 0.02 * pull_on_shedding(unconditioned)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--incubation", "lognormol"], "lognormal, gamma, weibull"),
        (["--prior", "incubation.men=1:2"], "no parameter 'incubation.men'"),
        (["--risks", "/no/such/folder/risks.csv"], "cannot write"),
        (["--growth-rate", "0.1"], "list of cases"),
        (["--growth-rate", "nan"], "must be from"),
    ],
)
def test_a_mistaken_option_is_named(flags, cause, tmp_path, capsys):
    write_study(small_study(), tmp_path / "town")
    assert main(["fit", str(tmp_path / "town"), *flags]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
