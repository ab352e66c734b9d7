"""Reading a server's public routes. `import epipool` loads this, so slow imports wait."""

import warnings
from typing import Any

from epipool.errors import InputError
from epipool_server.http_client import Server


def choose_round(server: Server, number: int | None) -> tuple[int, list[str]]:
    """The round, by default the latest, and each reason to be wary of it."""
    from epipool_server.reports.exports.history import void_rounds

    if number is not None and number < 0:
        raise InputError(f"rounds are numbered from 0, not {number}")
    route = "/v1/posterior" if number is None else f"/v1/rounds/{number}"
    number, diagnostics, alerts = server.get_values(route, "round", "diagnostics", "alerts")
    history, voided = server.get_values("/v1/rounds", "rounds", "voided_rounds")
    doubts = [f"round {number} is void"] * (number in void_rounds(history, voided))
    doubts += [f"round {number} has not settled: {cause}" for cause in diagnostics["causes"]]
    doubts += [f"round {number} raised an alert: {alert['message']}" for alert in alerts]
    if any(entry["round"] == number and not entry["messages"] for entry in history):
        doubts.append(f"round {number} holds no evidence, and is only the prior")
    return number, doubts


def load_posterior(url: str, round: int | None = None) -> Any:
    """A server's posterior, with its prior, as ArviZ data: the latest round's by default.

    It is an InferenceData under ArviZ 0.23, and a DataTree under ArviZ 1. Warns if the round is
    not settled, void or only the prior, and raises ValueError if it cannot be fetched.
    """
    from epipool_server.reports.exports.netcdf import as_arviz

    server = Server(url)
    number, doubts = choose_round(server, round)
    data = server.get(f"/v1/rounds/{number}/exports/posterior.nc")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return as_arviz(data)
