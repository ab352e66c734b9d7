"""A round as ArviZ's netCDF. Written with xarray alone, so that ArviZ 0.23 and 1 both open it."""

import io
import json
import math
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_server.refit.posterior import Draws
from epipool_server.reports.exports.result import Result

VERSION = 1


class Pointwise(NamedTuple):
    """A study's log-likelihood, `(draws, records)`, at each of the posterior's draws."""

    log_likelihood: Floats
    records: Sequence[str]
    method: str


def _safe(name: str) -> str:
    """A kind of test may hold a slash, which would start a new group."""
    return quote(name, safe="")


def _dimension(curve: str) -> str:
    if curve == "incubation":
        return "incubation.days_since_exposure"
    if curve == "shedding":
        return "shedding.days_since_onset"
    stem, _, origin = curve.rpartition(".")
    return _safe(f"{stem}.days_{origin.removeprefix('observed_')}")


def _group(
    result: Result, draws: Draws, curves: Mapping[str, tuple[Floats, Floats]], chains: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and the coordinates of an xarray Dataset."""
    coordinates: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(len(draws.values) // chains),
    }
    variables = {}

    def add(name: str, array: Any, *dimensions: str, **attributes: Any) -> None:
        shaped = array.reshape(chains, -1, *array.shape[1:])
        attributes["long_name"] = name
        variables[_safe(name)] = (("chain", "draw", *dimensions), shaped, attributes)

    for key, quantity in draws.quantities.items():
        add(key, quantity, prior_only=int(result.prior_only(key)))
    for name, parameter in draws.parameters.items():
        if np.ptp(parameter):  # a fixed value has no R-hat; the model's attribute holds it
            add(f"parameter.{name}", parameter)
    for name, (days, curve) in curves.items():
        coordinates[_dimension(name)] = days
        prior_only = int(result.prior_only(name))
        add(name, curve.astype(np.float32), _dimension(name), prior_only=prior_only)
    return variables, coordinates


def to_netcdf(
    result: Result, pointwise: Pointwise | None = None, effects: Mapping[str, Floats] | None = None
) -> bytes:
    """`effects` are a study's, each `(chains, draws)` from a sample of its own."""
    import xarray

    posterior, publication = result.posterior, result.publication
    attributes = {
        "inference_library": "epipool",
        "inference_library_version": version("epipool"),
        "format_version": VERSION,
        "pool": publication.pool,
        "round": publication.round,
        "date": result.date.isoformat(),
        "settled": int(result.settled),
        "causes": json.dumps(result.causes),
        "alerts": json.dumps(result.alerts),
        "model": json.dumps(publication.report["model"]),
    }
    variables, coordinates = _group(
        result, posterior.draws, result.curves, len(posterior.diverging)
    )
    groups = {
        "posterior": (variables, coordinates),
        "prior": _group(result, posterior.prior, result.prior_curves, chains=1),
        "sample_stats": (
            {"diverging": (("chain", "draw"), posterior.diverging)},
            {name: coordinates[name] for name in ("chain", "draw")},
        ),
    }
    if pointwise:
        terms = pointwise.log_likelihood.reshape(*posterior.diverging.shape, -1).astype(np.float32)
        groups["log_likelihood"] = (
            {"records": (("chain", "draw", "record"), terms, {"method": pointwise.method})},
            {**groups["sample_stats"][1], "record": list(pointwise.records)},
        )
    if effects:
        variables = {
            _safe(name): (("chain", "draw"), draws, {"long_name": name})
            for name, draws in effects.items()
        }
        groups["effects"] = (variables, {})
    with tempfile.TemporaryDirectory(prefix="epipool-") as folder:
        path = Path(folder) / "posterior.nc"
        for name, group in groups.items():
            dataset = xarray.Dataset(*group, attributes)
            dataset.to_netcdf(path, "a" if path.exists() else "w", group=name, engine="h5netcdf")
        return path.read_bytes()


def parameter_draws(posterior: Any) -> dict[str, list[float]]:
    """From that group of the file, each parameter's draws, the fixed ones included."""
    priors = Model.from_json(json.loads(posterior.attrs["model"])).priors
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return {
        name: posterior[variable].to_numpy().ravel().tolist()
        if (variable := _safe(f"parameter.{name}")) in posterior
        else [prior[0] if isinstance(prior, tuple) else math.nan] * count
        for name, prior in priors.items()
    }


def as_arviz(netcdf: bytes) -> Any:
    """An InferenceData under ArviZ 0.23, and a DataTree under ArviZ 1."""
    import xarray

    with xarray.open_datatree(io.BytesIO(netcdf), engine="h5netcdf") as tree:
        tree.load()
    if not version("arviz").startswith("0."):
        return tree
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor once a day.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz.from_datatree(tree)
