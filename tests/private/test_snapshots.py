"""Frames, noise and whole fits."""

import json
from dataclasses import replace

import numpy as np
import pytest

from epipool.cli import main
from epipool.fitting.fit import FitOptions
from epipool.simulation import CaseList, Disease, simulate_cases
from epipool_server.private.noise import draw_noise, epsilon_of
from epipool_server.refit.effort import DRAFT
from tests.support.findings import codes
from validation.private import after, epochs_of

PRIVATE, KEY = FitOptions(private=True), "incubation.median"


def cases(count):
    return simulate_cases(Disease(), CaseList(count), np.random.default_rng(5)).study


@pytest.fixture(scope="module")
def noisy_projection(refitter):
    return epochs_of(cases(20), replace(PRIVATE, epsilon=3), refitter).honest()[0]


def test_the_stated_epsilon_holds_between_any_two_snapshots(noisy_projection):
    projection, rng = noisy_projection, np.random.default_rng(0)
    ill = projection.snapshot(np.ones(len(projection.limits)), rng)
    well = projection.snapshot(-np.ones(len(projection.limits)), rng)
    rho = sum(
        np.sum((ill - well)[group] ** 2) / (2 * (sd * projection.unit) ** 2)
        for group, sd in zip(projection.groups, projection.noise, strict=True)
    )
    # This is the first of eight epochs, each with half as much budget again as the last.
    assert 2.8 < epsilon_of(rho * sum(1.5**n for n in range(8)), 1e-6) <= 3


def test_no_snapshot_exceeds_the_sensitivity_that_the_noise_assumes(noisy_projection):
    projection, rng = noisy_projection, np.random.default_rng(0)
    measured = (
        rng.normal(size=(3000, len(projection.limits))) * np.geomspace(0.01, 100, 3000)[:, None]
    )
    snapshots = projection.snapshot(measured, rng)
    for group in projection.groups:
        assert (
            0.99 * projection.unit
            < np.linalg.norm(snapshots[:, group], axis=1).max()
            <= projection.unit
        )


def test_noise_has_the_stated_spread(noisy_projection):
    drawn = np.array([draw_noise(noisy_projection) for _ in range(300)]) / noisy_projection.unit
    for group, scale in zip(noisy_projection.groups, noisy_projection.noise, strict=True):
        assert drawn[:, group].std() == pytest.approx(scale, rel=0.15)


def test_rounding_adds_up_without_bias(noisy_projection):
    measured = np.full((10_000, len(noisy_projection.limits)), 0.1 / noisy_projection.unit)
    total = noisy_projection.snapshot(measured, np.random.default_rng(0)).sum(axis=0)
    assert total == pytest.approx(1000, abs=150)


def test_noise_that_overwhelms_a_result_unsettles_it(refitter):
    study = cases(150)
    clear = after(epochs_of(study, FitOptions(), refitter), 3)
    epochs = epochs_of(study, replace(PRIVATE, epsilon=1), refitter)
    report = epochs.run().report
    assert "privacy_noise" in codes(report["diagnostics"])
    assert report["summary"][KEY]["sd"] > 3 * clear["summary"][KEY]["sd"]


def test_a_pool_that_phones_have_left_is_not_settled(refitter):
    epochs = epochs_of(cases(150), PRIVATE, refitter)
    assert after(epochs, 4)["diagnostics"]["causes"] == []
    epochs.sending = lambda phone: phone % 5 > 0
    for _ in range(2):
        assert any("20% fewer" in each for each in epochs.run().report["diagnostics"]["causes"])


def test_noise_does_not_lengthen_the_axes(refitter):
    def lengths(options):
        epochs = epochs_of(cases(2000), options, refitter)
        for _ in range(5):
            epochs.run(DRAFT)
            yield np.linalg.norm(epochs.honest()[0].axes[:, 0])

    # The noise has no seed, and now and then it swamps a whole epoch.
    clear, noisy = (
        np.median([*lengths(each)]) for each in (PRIVATE, replace(PRIVATE, epsilon=6.5))
    )
    assert noisy == pytest.approx(clear, rel=0.5)


def test_fit_goes_through_both_aggregators_and_agrees_with_a_clear_fit(tmp_path, capsys):
    assert main(["simulate", "--cases", "150", "--seed", "3", str(tmp_path / "s")]) == 0
    found = {}
    for name, flags in {"clear": [], "private": ["--private"]}.items():
        capsys.readouterr()
        assert (
            main(["fit", str(tmp_path / "s"), "--json", "--out", str(tmp_path / name), *flags]) == 0
        )
        found[name] = json.loads(capsys.readouterr().out)
    assert found["private"]["diagnostics"]["settled"]
    for key in (KEY, "incubation.p95"):
        private, clear = (found[name]["summary"][key] for name in ("private", "clear"))
        assert abs(private["mean"] - clear["mean"]) < 0.3 * clear["sd"]
    assert 'id="privacy"' in (tmp_path / "private" / "report.html").read_text()
