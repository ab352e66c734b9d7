"""A round as tidy CSV. Each row says whether it is settled, so the warning survives a filter."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_server.refit.posterior import describe
from epipool_server.reports.exports import daily
from epipool_server.reports.exports.result import Result
from epipool_server.reports.exports.spreadsheet import as_text

_ESTIMATE = ("mean", "sd", "lower", "upper")
_PRIOR = ("mean", "lower", "upper")
_COLUMNS = (*_ESTIMATE, *(f"prior_{name}" for name in _PRIOR), "prior_only")

_Row = Sequence[Any]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"  # as R, pandas and spreadsheets all read them
    return f"{value:.10g}"


def _csv(result: Result, header: Sequence[str], rows: Iterable[_Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["round", *header, "settled"])
    writer.writerows(map(_cell, [result.publication.round, *row, result.settled]) for row in rows)
    return text.getvalue().encode()


def _estimates(posterior: Floats, prior: Floats) -> list[Any]:
    found, before = describe(posterior), describe(prior)
    return [*(found[name] for name in _ESTIMATE), *(before[name] for name in _PRIOR)]


def summary_csv(result: Result) -> bytes:
    draws, prior = result.posterior.draws.quantities, result.posterior.prior.quantities
    errors = {key: row.get("method_error", "") for key, row in result.summary.items()}
    rows = (
        [key, *_estimates(draws[key], prior[key]), result.prior_only(key), errors.get(key, "")]
        for key in draws
    )
    return _csv(result, ["quantity", *_COLUMNS, "method_error"], rows)


def curves_csv(result: Result) -> bytes:
    def rows() -> Iterator[_Row]:
        for name, (days, draws) in result.curves.items():
            for row in zip(days, *_estimates(draws, result.prior_curves[name][1]), strict=True):
                yield [name, *row, result.prior_only(name)]
        missed, before = (
            daily.missed_by_quarantine(result.layout, group.values)
            for group in (result.posterior.draws, result.posterior.prior)
        )
        for day, row in enumerate(zip(*_estimates(missed, before), strict=True)):
            yield ["missed_by_quarantine", day, *row, result.prior_only("incubation")]

    return _csv(result, ["curve", "day", *_COLUMNS], rows())


def epidemic_csv(result: Result) -> bytes:
    def rows() -> Iterator[_Row]:
        for name, curve in result.by_date.items():
            dates = curve.get("date", curve["day"])
            for row in zip(dates, *(curve[c] for c in (*_ESTIMATE, "incomplete")), strict=True):
                yield [name, *row]
        for route, share in result.routes.items():
            yield [f"share.{route}", "", *(share[column] for column in _ESTIMATE), False]

    return _csv(result, ["quantity", "date", *_ESTIMATE, "incomplete"], rows())


def draws_csv(result: Result) -> bytes:
    shape = result.posterior.diverging.shape
    rows = (
        [key, chain, draw, value, result.prior_only(key)]
        for key, draws in result.posterior.draws.quantities.items()
        for (chain, draw), value in np.ndenumerate(draws.reshape(shape))
    )
    return _csv(result, ["quantity", "chain", "draw", "value", "prior_only"], rows)


def daily_csv(result: Result) -> bytes:
    """`probability` is the posterior mean, which starts at day 0 and sums to one."""

    def rows() -> Iterator[_Row]:
        for name, delay, key in (
            ("incubation", daily.incubation, "incubation"),
            ("generation_time", daily.generation_time, "generation_time.mean"),
        ):
            found = describe(delay(result.layout, result.posterior.draws.values))
            for day, row in enumerate(zip(*(found[column] for column in _PRIOR), strict=True)):
                yield [name, day, *row, result.prior_only(key)]

    return _csv(result, ["delay", "day", "probability", "lower", "upper", "prior_only"], rows())


def periods_csv(result: Result) -> bytes:
    rows = (
        [key, period["start"], period["end"], *(row[column] for column in _ESTIMATE)]
        for period in result.periods
        for key, row in period["summary"].items()
    )
    return _csv(result, ["quantity", "start", "end", *_ESTIMATE], rows)
