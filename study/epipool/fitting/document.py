"""A fit as the document that `fit --json` prints, and that every other form is made from."""

from typing import Any

import numpy as np

from epipool.exact.cases import selection_windows, times_of
from epipool.fitting.fit import Fit
from epipool.fitting.grid import describe_layout
from epipool.fitting.network_logs import is_aligned
from epipool.fitting.observed import observed_and_predicted
from epipool.fitting.strata import differences, is_too_small
from epipool.records import Study
from epipool_server.refit.posterior import describe
from epipool_server.reports.dashboard.wording import curve_wording
from epipool_server.reports.exports.epidemic import curves_by_date

_REPORTING = {
    "self": "Reporting is taken to be by choice, so the habits of logging and testing are learnt. "
    "If a protocol recorded all onsets and results, add --reporting complete.",
    "complete": "Reporting is taken to be complete: every onset and result was recorded. If people "
    "logged what they chose, add --reporting self.",
}


def _corrections(study: Study, fit: Fit) -> list[str]:
    """For the way in which the records came to be in the study."""
    people, (rate, found_by) = study.people, fit.ascertainment
    if study.contacts is not None:
        given = ["Each index case's infection and onset are taken as given."]
        model = fit.result.posterior.model
        moved = [
            "Households that never meet each keep their own time, so a blank start of follow-up "
            "is the household's first date."
        ]
        attack = [
            "The secondary attack rate is for a symptomatic case and a housemate who meet daily, "
            f"with a weight of {model.home_weight or 0:.3g}."
        ]
        return [
            _REPORTING[fit.result.publication.report["model"]["reporting"]],
            *given * bool(people.index_case.any()),
            *moved * is_aligned(study, model.layout.step),
            *attack * bool(model.home_weight),
        ]
    times, layout = times_of(people), fit.result.publication.layout
    selection = selection_windows(times, layout, fit.ascertainment)
    looks_back = people.counts[selection[:, 1] == np.inf].sum()
    cut_short = people.counts[times[:, 4] < np.inf].sum() * (found_by == "exposure")
    made = [
        f"Right truncation: {cut_short:,} cases are taken to have had an onset by their cut-off."
    ]
    made *= bool(cut_short)
    if rate:
        made.append(f"Growth of {rate:g} a day tilts each exposure within its window.")
    if rate and found_by == "onset":
        made.append(
            "Cases were found by onset, so growth or decline has skewed which delays were seen."
        )
    elif rate:
        made += [
            f"{looks_back:,} cases with no start to their exposure are taken to have been found by "
            "an onset, which skews the delays that are seen."
        ] * bool(looks_back and people.infector_onset is None)
        made.append(
            "Cases are taken to have been followed from exposure. If they were found by falling "
            "ill, add --found-by onset, which corrects for the skew of their delays."
        )
    elif found_by == "onset":
        made.append("Finding cases by onset is not corrected for, as there is no --growth-rate.")
    made = made or ["No correction is made for truncation or growth: neither is given."]
    if (effect := fit.result.diagnostics.get("exact", {}).get("design_effect", 1)) > 1:
        made.append(
            "People were tested more than once, and one person's results are alike. That "
            f"multiplies the variance of a test's curve by up to {effect:.1f}."
        )
    return made


def _records(study: Study) -> int:
    return int(study.people.counts.sum())


def _comparison(fit: Fit) -> dict[str, Any]:
    baseline = fit.result.publication.report["evidence"]["log_evidence"]
    return {
        name: {
            "log_evidence": other.publication.report["evidence"]["log_evidence"] - baseline,
            "settled": not other.causes,
            "summary": {
                key: row
                for key, row in other.posterior.summary().items()
                if key.startswith("incubation.")
            },
        }
        for name, other in fit.comparison.items()
    }


def _stratum(study: Study, fit: Fit) -> dict[str, Any]:
    posterior = fit.result.posterior
    return {
        "summary": fit.result.publication.report["summary"],
        "curves": posterior.curves(),
        "records": {"used": _records(study), "skipped": 0},
        "diagnostics": fit.result.diagnostics,
        "too_small": is_too_small(posterior, _records(study)),
        **({"comparison": _comparison(fit)} if fit.comparison else {}),
    }


def as_json(study: Study, fit: Fit) -> dict[str, Any]:
    result = fit.result
    posterior, layout = result.posterior, result.publication.layout
    curves = posterior.curves()
    document: dict[str, Any] = {
        "summary": result.publication.report["summary"],
        "prior": {key: describe(draws) for key, draws in posterior.prior.quantities.items()},
        "curves": curves | curves_by_date(posterior.epidemic, fit.calendar),
        "curve_meanings": {name: curve_wording(name)[2] for name in curves},
        "routes": posterior.epidemic.get("routes", {}),
        "checks": observed_and_predicted(study, layout, posterior.draws.values, fit.ascertainment),
        "calibration": result.publication.report["calibration"],
        "corrections": _corrections(study, fit),
        "diagnostics": result.diagnostics,
        "reporting": result.publication.report["model"]["reporting"],
        "records": {"used": _records(study), "skipped": len(study.skipped)},
        "readings": [*study.readings, describe_layout(layout), *fit.remarks],
        "skipped": [vars(row) for row in study.skipped],
        "model": result.publication.report["model"],
        "history": [
            {key: entry[key] for key in ("round", "settled", "summary")} for entry in fit.history
        ],
    }
    if study.contacts is None and np.isnan(study.people.exposure).all():
        document["readings"].append(
            "Nothing in this study dates an exposure, so the incubation period and the curves "
            "since exposure lean on the prior. If the incubation period is known, give it with "
            "--prior incubation.mean=LOW:HIGH --prior incubation.cv=LOW:HIGH."
        )
    if private := result.publication.report.get("private"):
        document["privacy"] = private["budget"]
    document |= fit.over_time
    if fit.effects:
        document |= fit.effects.to_json()
    if fit.comparison:
        document["comparison"] = _comparison(fit)
    if fit.strata:
        document["strata"] = {n: _stratum(study.strata[n], own) for n, own in fit.strata.items()}
        posteriors = {name: own.result.posterior for name, own in fit.strata.items()}
        document["differences"] = differences(posteriors)
    return document
