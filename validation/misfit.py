"""Whether the check of fit finds a wrong model, and passes the right one."""

from functools import partial

from epipool_models.families.model import Model
from epipool_server.refit import Refitter
from validation.habits import TOWNS
from validation.results import Results, table
from validation.towns import fitted

_COMPLETE = Model(reporting="complete")


def _fixed(days: float) -> Model:
    return Model(priors={"incubation.mean": (days, days)}, reporting="complete")


# Each town has about 500 infections, and a true incubation mean of 5.5 days.
_CASES = {
    "half of onsets, as complete": ("half of onsets", _COMPLETE),
    "15% of negatives, as complete": ("15% of negatives", _COMPLETE),
    "all the habits, as complete": ("all", _COMPLETE),
    "incubation fixed at 3 days": ("none", _fixed(3)),
    "incubation fixed at 9 days": ("none", _fixed(9)),
    "incubation fixed at 5.5 days": ("none", _fixed(5.5)),
}
_SEED = 950


def report(results: Results, refitter: Refitter) -> str:
    rows = []
    for seed, (name, (town, model)) in enumerate(_CASES.items(), _SEED):
        work = partial(fitted, TOWNS[town].scaled(0.5), seed, refitter, model)
        findings = results.get(f"misfit {name}", work)["diagnostics"]["findings"]
        found = [f"`{f['code']}`: {f['detail']}" for f in findings if "misfit" in f["code"]]
        rows.append([name, " ".join(found) or "none"])
    return table(["fit", "findings"], rows)
