"""Whether a pool with a round each day keeps steady, and follows a change, at each size.

The towns are those of `replay-change`, whose real phones would take hours at these sizes.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from epipool.fitting.fit import FitOptions, model_for
from epipool.fitting.pools import DirectPool
from epipool_server.refit import Refitter
from epipool_server.refit.effort import LAPLACE
from epipool_server.rounds.guard import Guard
from validation.live import live_rounds
from validation.replay import AFTER, BEFORE, CHANGING
from validation.results import Results, interval, table
from validation.towns import Setting

_CHANGE_DAY, _DAYS = 20, 42
# No constant was chosen on these.
_SEEDS = {400: (20, 21, 22), 1200: (10, 11), 2000: (23, 24)}


def _town(setting: Setting, seed: int, refitter: Refitter) -> list[dict[str, Any]]:
    study = setting.outbreak(seed).study
    effort, refitter.effort = refitter.effort, LAPLACE
    pool = DirectPool(model_for(study, FitOptions()), refitter, seed)
    rounds = [each.to_json() for each in live_rounds(study, pool, 1, range(2, _DAYS + 1), Guard())]
    refitter.effort = effort
    return rounds


def report(results: Results, refitter: Refitter) -> str:
    changing = replace(BEFORE, change=(_CHANGE_DAY, AFTER))
    rows = []
    for people, seeds in _SEEDS.items():
        for name, disease in (("steady", BEFORE), ("changing", changing)):
            setting = Setting(disease, replace(CHANGING.town, people=people, days=_DAYS))
            for seed in seeds:
                rounds = results.get(
                    f"daily {name} {seed}", partial(_town, setting, seed, refitter)
                )
                told, last = [each["day"] for each in rounds if each["changes"]], rounds[-1]
                codes = ", ".join(code for code in last["codes"] if code != "draft")
                mean = interval(last["summary"]["incubation.mean"])
                held = sum(each["held"] for each in rounds)
                rows.append([people, name, seed, min(told, default="no"), mean, codes, held])
    header = ["people", "disease", "seed", "reported on day", "last incubation mean", "findings"]
    return table([*header, "held or failed"], rows)
