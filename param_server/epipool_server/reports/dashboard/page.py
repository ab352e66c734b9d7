"""One round as a page of HTML, with no script and nothing to fetch."""

import base64
import datetime
import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any, Literal, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from epipool_models.families.model_file import format_model
from epipool_models.findings import findings_in
from epipool_server.refit.posterior import describe
from epipool_server.reports.dashboard import panels
from epipool_server.reports.dashboard.calibration import calibration_panels
from epipool_server.reports.dashboard.epidemic import epidemic_panels
from epipool_server.reports.dashboard.over_time import period_panels
from epipool_server.reports.dashboard.study import check_panels, effect_tables, strata_tables
from epipool_server.reports.dashboard.wording import (
    METHOD_ERROR,
    ROUTE_NAMES,
    Estimate,
    estimate,
    in_reading_order,
    method_error,
    name_of,
)
from epipool_server.reports.exports.formats import FORMATS
from epipool_server.reports.exports.history import History
from epipool_server.reports.exports.result import Result

_HEADLINES = (
    "incubation.median",
    "incubation.p95",
    "generation_time.mean",
    "shedding.presymptomatic_share",
    "asymptomatic_share",
    "secondary_attack_rate",
)
_ROUNDS_LISTED, ROUNDS_DRAWN = 30, 60


class Notice(NamedTuple):
    """A banner above every number. `stop` is for what makes those numbers unsafe to use."""

    level: Literal["stop", "caution", "note"]
    title: str
    lines: Sequence[str]
    details: Sequence[str] = ()


class Candidate(NamedTuple):
    """One model in a comparison. `summary` has at least the incubation's median and p95."""

    name: str
    log_evidence: float
    settled: bool
    summary: Mapping[str, Mapping[str, Any]]
    shown: bool


class Row(NamedTuple):
    key: str
    label: str
    posterior: Estimate
    prior: Estimate
    prior_only: bool
    fixed: bool
    method_error: str
    mostly_method_error: bool


@dataclass(frozen=True)
class Page:
    """What surrounds a result: a live pool's state, or with `study`, the document of a fit.

    `history` ends with the result's round. `links` has an address for each export that is offered,
    and `round_links` one for each round that has a page.
    """

    result: Result
    history: History
    links: Mapping[str, str]
    notices: Sequence[Notice] = ()
    comparison: Sequence[Candidate] = ()
    void: Collection[int] = ()
    unsettled: Collection[int] = ()
    round_links: Mapping[int, str] = field(default_factory=dict)
    latest_link: str = ""
    study: Mapping[str, Any] | None = None


@cache
def _style() -> str:
    return (files(__package__) / "templates" / "style.css").read_text(encoding="utf-8")


@cache
def security_policy() -> str:
    digest = base64.b64encode(hashlib.sha256(_style().encode()).digest()).decode()
    return (
        f"default-src 'none'; style-src 'sha256-{digest}'; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("epipool_server.reports.dashboard"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["count"] = lambda number: f"{max(round(number), 0):,}"
    environment.filters["date"] = lambda day: datetime.date(1970, 1, 1) + datetime.timedelta(day)
    environment.globals.update(
        style=Markup(_style()),
        policy=security_policy(),
        release=version("epipool"),
        method_error=METHOD_ERROR,
    )
    return environment


def _quantities(result: Result) -> dict[str, Row]:
    found = {}
    for key in in_reading_order(result.summary):
        label, unit = name_of(key)
        row = result.summary[key]
        prior = estimate(describe(result.posterior.prior.quantities[key]), unit)
        found[key] = Row(
            key,
            label,
            estimate(row, unit),
            prior,
            result.prior_only(key),
            fixed=not prior.interval,
            method_error=method_error(row, unit),
            mostly_method_error=row.get("method_error", 0) > row["sd"] / 2,
        )
    return found


def _own_notices(result: Result, empty: bool) -> list[Notice]:
    notices = []
    if result.voided:
        lines = ["The operator withdrew this round's messages. Use a later round."]
        notices.append(Notice("stop", "Void round", lines))
    if result.alerts:
        title = "Alert: this round moved further than honest evidence should"
        notices.append(Notice("stop", title, [f"{alert}." for alert in result.alerts]))
    kinds: list[tuple[Any, str]] = [
        ("stop", "Not settled: do not rely on these intervals"),
        ("caution", "Read with care"),
    ]
    for level, title in kinds:
        if own := [f for f in findings_in(result.diagnostics) if f.blocking == (level == "stop")]:
            details = [each.detail for each in own if each.detail]
            notices.append(Notice(level, title, [*map(str, own)], details))
    if empty:
        lines = [
            "Every curve and number below is the prior: an assumption, and not an estimate. "
            "The first round after phones send their messages will replace them."
        ]
        notices.append(Notice("caution", "No evidence yet", lines))
    return notices


def _comparison(candidates: Sequence[Candidate]) -> list[dict[str, Any]]:
    ranked = sorted(candidates, key=lambda candidate: -candidate.log_evidence)
    return [
        {
            **candidate._asdict(),
            "behind": candidate.log_evidence - ranked[0].log_evidence,
            "median": estimate(candidate.summary["incubation.median"], "days"),
            "p95": estimate(candidate.summary["incubation.p95"], "days"),
        }
        for candidate in ranked
    ]


def render(page: Page) -> str:
    result, report = page.result, page.result.publication.report
    quantities, number = _quantities(result), result.publication.round
    empty = not (page.study or page.history[-1]["messages"])
    peaks = [f"sensitivity.{kind}.peak" for kind in result.layout.test_kinds]
    headlines = [quantities[key] for key in (*_HEADLINES, *peaks) if key in quantities]
    lineage = [e for e in page.history if e["round"] == number or e["round"] not in page.void]
    moving = [q.key for q in headlines if not (q.prior_only or q.fixed)] if lineage[1:] else []
    learnt = [q.key for q in quantities.values() if not (q.prior_only or q.fixed)]
    changed = {each["quantity"] for each in result.changes}
    leading = [key for key in learnt if key in _HEADLINES or key in peaks or key in changed]
    notices = sorted([*_own_notices(result, empty), *page.notices], key=lambda n: n.level != "stop")
    return (
        _environment()
        .get_template("round.html")
        .render(
            page=page,
            result=result,
            report=report,
            empty=empty,
            notices=notices,
            doubt="Void" if result.voided else "Not settled" if not result.settled else "",
            headlines=headlines,
            quantities=list(quantities.values()),
            epidemic=list(epidemic_panels(result)),
            periods=list(period_panels(result, leading)),
            other_periods=list(period_panels(result, (k for k in learnt if k not in leading))),
            routes=[
                (ROUTE_NAMES[name], estimate(row, "share")) for name, row in result.routes.items()
            ],
            disease=panels.disease_panels(result),
            assays=list(panels.assay_panels(result)),
            checks=[
                *calibration_panels(report.get("calibration", {})),
                *(check_panels(page.study) if page.study else ()),
            ],
            effects=list(effect_tables(page.study or {})),
            strata=list(strata_tables(page.study or {})),
            trends=[
                panels.trend_panel(result, lineage[-ROUNDS_DRAWN:], key, page.unsettled)
                for key in moving
            ],
            rounds=page.history[-_ROUNDS_LISTED:][::-1],
            comparison=_comparison(page.comparison),
            downloads=[(name, link, FORMATS[name].purpose) for name, link in page.links.items()],
            model_file=format_model(report["model"]),
        )
    )


def render_notices(notices: Sequence[Notice], reload_seconds: int = 0) -> str:
    """A page for when there is no round to show."""
    template = _environment().get_template("base.html")
    return template.render(notices=notices, reload_seconds=reload_seconds)
