"""Reading a server's public routes. `import epipool` loads this, so slow imports wait."""

import io
import json
import warnings
from typing import Any

from epipool.errors import InputError

_TIMEOUT_SECONDS = 60


def fetch(url: str, route: str) -> bytes:
    import urllib3

    if not url.startswith(("http://", "https://")):
        raise InputError(f"{url!r} is not a server's address, such as http://127.0.0.1:8000")
    retries = urllib3.Retry(2, respect_retry_after_header=False)
    try:
        with urllib3.PoolManager(retries=retries, timeout=_TIMEOUT_SECONDS) as http:
            reply = http.request("GET", url.rstrip("/") + route)
    except urllib3.exceptions.HTTPError as error:
        raise InputError(f"{url} does not answer: {getattr(error, 'reason', error)}") from None
    if reply.status != 200:
        try:
            cause = reply.json()["error"]["message"]
        except (ValueError, KeyError, TypeError):
            cause = "it may not be an epipool server"
        raise InputError(f"{url} answered {reply.status}: {cause}")
    return reply.data


def fetch_json(url: str, route: str, *keys: str) -> list[Any]:
    """The reply's value for each key."""
    data = fetch(url, route)
    try:
        document = json.loads(data)
        return [document[key] for key in keys]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{url} is not an epipool server") from None


def choose_round(url: str, number: int | None) -> tuple[int, list[str]]:
    """The round, by default the latest, and each reason to be wary of it."""
    from epipool_server.reports.exports.history import void_rounds

    if number is not None and number < 0:
        raise InputError(f"rounds are numbered from 0, not {number}")
    route = "/v1/posterior" if number is None else f"/v1/rounds/{number}"
    number, diagnostics, alerts = fetch_json(url, route, "round", "diagnostics", "alerts")
    history, voided = fetch_json(url, "/v1/rounds", "rounds", "voided_rounds")
    doubts = [f"round {number} is void"] * (number in void_rounds(history, voided))
    doubts += [f"round {number} is provisional: {cause}" for cause in diagnostics["causes"]]
    doubts += [f"round {number} raised an alert: {alert['message']}" for alert in alerts]
    if any(entry["round"] == number and not entry["messages"] for entry in history):
        doubts.append(f"round {number} holds no evidence, and is only the prior")
    return number, doubts


def load_posterior(url: str, round: int | None = None) -> Any:
    """A server's posterior, with its prior, as ArviZ data: the latest round's by default.

    It is an InferenceData under ArviZ 0.23, and a DataTree under ArviZ 1. Warns if the round is
    provisional, void or only the prior, and raises ValueError if it cannot be fetched.
    """
    from importlib.metadata import version

    number, doubts = choose_round(url, round)
    data = fetch(url, f"/v1/rounds/{number}/exports/posterior.nc")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)

    import xarray

    with xarray.open_datatree(io.BytesIO(data), engine="h5netcdf") as tree:
        tree.load()
    if not version("arviz").startswith("0."):
        return tree
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor once a day.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz.from_datatree(tree)
