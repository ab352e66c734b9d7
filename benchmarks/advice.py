"""The CPU time of a seven-day plan, without numba, for a phone with a full log."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.figure import Figure, show
from epipool.simulation import ANTIBODY, ANTIGEN, PCR, Disease
from epipool.trial.phones import true_curves
from epipool_client.advice import Advice, advise
from epipool_client.inference.beliefs import infectiousness, update
from epipool_client.inference.jit import accelerate
from epipool_client.inference.logs import Log, Logs, TestResult
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import make_tables
from epipool_models.costs import Costs
from epipool_models.curves import Curves, TestCurve

_STEPS, _INCUBATION_DAYS, _LOGGED_DAYS, _CONTACTS_A_DAY, _HOUSEMATES = 70, 28, 14, 50, 3
_REPEATS = 5
_BUDGET_SECONDS = 1.0


def _curves(kinds: int) -> Curves:
    tests: dict[str, TestCurve] = {}
    for assay in (PCR, ANTIGEN, ANTIBODY)[:kinds]:
        tests.update(true_curves(Disease(tests=(assay,))).tests)
    incubation = Disease().delay.daily(_INCUBATION_DAYS)
    return replace(true_curves(Disease()), incubation=incubation / incubation.sum(), tests=tests)


def _phone() -> tuple[Log, Inbox]:
    """Someone who met a case three days ago."""
    rng = np.random.default_rng(0)
    steps = np.repeat(np.arange(_STEPS - _LOGGED_DAYS, _STEPS), _CONTACTS_A_DAY)
    log = Log(
        _STEPS,
        contact_steps=steps,
        contact_weights=rng.lognormal(-1.5, 1, len(steps)).round(2),
        pair_weights=np.full((_HOUSEMATES, 1), 3.0) * (np.arange(_STEPS) >= steps[0]),
        tests=[TestResult(_STEPS - 9, "pcr", False)],
        past_weight=0.02,
        carried=np.ones((_STEPS, _INCUBATION_DAYS, 4)),
    )
    inbox = Inbox.silent(Logs.of([log]))
    inbox.forward[:] = rng.exponential(1e-5, len(steps))
    inbox.forward[np.searchsorted(steps, _STEPS - 4)] = 0.1
    return log, inbox


def _plan(kinds: int) -> Figure:
    log, inbox = _phone()

    def afresh() -> tuple[float, Advice]:
        curves = _curves(kinds)  # new curves, so that nothing comes from a cache
        start = time.process_time()
        advice = advise(curves, Costs(), log, inbox)
        return time.process_time() - start, advice

    seconds = float(np.median([afresh()[0] for _ in range(_REPEATS)]))
    tracemalloc.start()
    advice = afresh()[1]
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    curves, logs = _curves(kinds), Logs.of([log])
    today = infectiousness(update(logs, curves, inbox), make_tables(curves, logs))[0, -1]
    reseeded = advise(curves, Costs(), log, inbox, seed=1).expected_cost
    return Figure(
        f"seven-day plan, {kinds} kind{'s' * (kinds > 1)} of test",
        seconds,
        "CPU s",
        "budget",
        _BUDGET_SECONDS,
        f"infectiousness within {abs(advice.infectiousness - today):.0e} of the inference's; "
        f"another seed moves the cost by {abs(reseeded / advice.expected_cost - 1):.2%}; peak "
        f"{megabytes:.0f} MB",
    )


def run() -> list[Figure]:
    accelerate(False)
    with threadpool_limits(1):
        return [_plan(kinds) for kinds in (1, 2, 3)]


if __name__ == "__main__":
    show(run())
