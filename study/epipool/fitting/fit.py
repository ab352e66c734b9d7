"""One study, from its tables to its posterior."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool.errors import InputError
from epipool.exact.evidence import Evidence
from epipool.exact.windows import STEADY, FoundBy, Listing
from epipool.fitting import pointwise, unanswerable
from epipool.fitting.courier import Courier, OnChange
from epipool.fitting.exact_rounds import made_exact
from epipool.fitting.grid import choose_layout
from epipool.fitting.network_logs import StudyGrid
from epipool.fitting.network_phones import Habits, NetworkPhones
from epipool.fitting.pools import DirectPool, Pool, ServedPool
from epipool.fitting.populations import MOST_MESSAGES, CasePhones
from epipool.fitting.rounds import MAX_ROUNDS, Progress, Settled, refit_alone, run_rounds
from epipool.fitting.second_mode import second_mode_causes
from epipool.records import Study
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.inference.jit import accelerate
from epipool_models.curves import Floats
from epipool_models.families.builtin import BUILTIN
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import MAX_STEPS, MAX_TEST_KINDS, Layout
from epipool_models.quadratic.leave_one_out import LeaveOneOut
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import span_causes
from epipool_server.reports.exports.epidemic import Calendar
from epipool_server.settings import LOCAL_SETTINGS, Settings

if TYPE_CHECKING:
    from epipool_server.local import LocalService

_STRETCHES = (1, 2, 4)
LEAST_PRIVATE = 10  # reports in an epoch

# All of a study's evidence comes at once, so its first rounds move far with nothing amiss.
STUDY_SETTINGS = replace(LOCAL_SETTINGS, alert_sds=1e9)


@dataclass(frozen=True)
class FitOptions:
    """`model` gives the families and priors. Its layout is replaced, unless `keep_layout`.

    Without `exact`, independent records give the pool's own posterior, as a service would.
    With `served` or `private`, messages go through a real local service.
    """

    model: Model = field(default_factory=Model)
    keep_layout: bool = False
    compare: bool = False
    risks: bool = False
    growth_rate: float = 0.0
    match_repeats: bool = False
    habits: Habits = field(default_factory=Habits)
    max_rounds: int = MAX_ROUNDS
    seed: int = 0
    found_by: FoundBy = "exposure"
    exact: bool = True
    most_messages: int = MOST_MESSAGES
    private: bool = False
    epsilon: float = 0.0
    delta: float = 1e-6
    served: bool = False

    @property
    def listing(self) -> Listing:
        return Listing(self.growth_rate, self.found_by)


@dataclass(frozen=True)
class Fit:
    result: Settled
    history: list[dict[str, Any]]  # the server's, one entry for each round of the chosen family
    comparison: dict[str, Settled]
    risks: Floats | None
    calendar: Calendar
    remarks: tuple[str, ...] = ()  # on how the study was used
    listing: Listing = STEADY
    log_likelihood: pointwise.Terms | None = None
    strata: Mapping[str, "Fit"] = field(default_factory=dict)


def _quietly(rounds: int, distance: float) -> None:
    pass


def model_for(study: Study, options: FitOptions, stretch: int = 1) -> Model:
    """The options' model on the study's layout, with only the kinds of test that it has."""
    if len(kinds := set(study.tests.kind)) > MAX_TEST_KINDS:
        raise InputError(f"the study has {len(kinds)} kinds of test, and {MAX_TEST_KINDS} fit")
    try:
        layout = options.model.layout if options.keep_layout else choose_layout(study, stretch)
    except ValueError as error:
        raise InputError(str(error)) from None
    model, kinds = options.model, set(layout.test_kinds)
    for kind in set(study.tests.kind) - kinds:
        raise InputError(f"the study has {kind!r} tests, and the model has no such kind")
    for kind in set(model.layout.test_kinds) - kinds:
        if kind.casefold() in kinds:
            raise InputError(
                f"a study's kinds of test are read in lower case; rename {kind!r} in the model"
            )
    absent = set(model.layout.test_kinds) - kinds
    curves = {f"sensitivity.{kind}" for kind in absent}
    priors = {
        name: prior
        for name, prior in model.priors.items()
        if name.rpartition(".")[0] not in curves and name.removeprefix("specificity.") not in absent
    }
    families = {curve: name for curve, name in model.families.items() if curve not in curves}
    # Without contacts the curvature is exact, and a whole step is the quickest.
    damping = 1.0 if study.contacts is None else model.damping
    return replace(model, layout=layout, priors=priors, families=families, damping=damping)


def settings_for(study: Study, model: Model, options: FitOptions) -> Settings:
    """A private pool asks only for the curves and the days that the study can speak of."""
    if not options.private:
        return STUDY_SETTINGS
    if (people := study.people.counts.sum()) < LEAST_PRIVATE:
        raise InputError(f"the study has {people} people, and a private pool needs {LEAST_PRIVATE}")
    if study.contacts is None:
        blocks, days = Evidence(study, model.layout, options.listing).blocks, 0
    else:
        blocks, days = (
            [*model.layout.blocks],
            len(set(StudyGrid(study, model.layout.step).days)) + 1,
        )
    return replace(
        STUDY_SETTINGS,
        private=True,
        min_batch=LEAST_PRIVATE,
        epsilon=options.epsilon,
        delta=options.delta,
        release_days=0,
        snapshot_curves=",".join(blocks),
        snapshot_days=min(days, MAX_STEPS),
    )


def make_phones(
    study: Study, layout: Layout, options: FitOptions, today: int
) -> CasePhones | NetworkPhones:
    if study.contacts is None:
        most = int(study.people.counts.sum()) if options.private else options.most_messages
        return CasePhones(study, layout, options.listing, most)
    if options.listing != STEADY:
        raise InputError(
            "a growth rate and --found-by are for a list of cases or pairs; contacts show the "
            "growth themselves"
        )
    return NetworkPhones(
        StudyGrid(study, layout.step), today, options.match_repeats, options.habits
    )


def _risks(study: Study, phones: NetworkPhones, pool: Pool) -> Floats:
    publication, layout = pool.publication, pool.publication.layout
    leave_one_out = LeaveOneOut(layout, publication.mean, pool.draws())
    nothing = Likelihood.zero(layout.dimension)
    own = (
        layout.curves(leave_one_out.mean_without(pool.outbox.sent.get(person, nothing)))
        for person in range(len(study.people.ids))
    )
    return phones.risks(publication, own)


def with_limits(result: Settled, study: Study) -> Settled:
    """Add what the study cannot answer, however well it was sampled."""
    posterior, summary = result.posterior, result.publication.report["summary"]
    conflicts = list(unanswerable.prior_conflicts(posterior))
    causes = [*study.doubts, *result.causes, *(text for text, grave in conflicts if grave)]
    if not summary["incubation.mean"]["prior_only"]:
        causes += unanswerable.undated_exposure_causes(study, posterior.model)
    warnings = (
        *study.warnings,
        *(text for text, grave in conflicts if not grave),
        *unanswerable.entangled(posterior, summary),
        *unanswerable.late_contacts_warnings(study),
    )
    return replace(result, causes=tuple(causes), warnings=warnings)


def fit_in(pool: Pool, study: Study, options: FitOptions, progress: Progress = _quietly) -> Fit:
    """Fit the study to the pool's model."""
    model, rng = pool.model, np.random.default_rng(options.seed)
    if study.contacts is not None:
        accelerate()

    def settle() -> Settled:
        rounds = STUDY_SETTINGS.releases if options.epsilon else options.max_rounds
        arguments = (pool, phones, rounds, rng, progress)
        if options.private or not (isinstance(phones, CasePhones) and options.exact):
            return with_limits(run_rounds(*arguments, all_rounds=bool(options.epsilon)), study)
        start, seed = run_rounds(*arguments, effort=pool.draft), int(rng.integers(2**31))
        exact = made_exact(start, pool.model, study, phones.evidence, pool.refitter, seed)
        return with_limits(exact, study)

    new_phones = partial(make_phones, study, model.layout, options, pool.today)
    try:
        phones = new_phones()
        result = settle()
        # A private pool could not afford the extra releases.
        if study.contacts is not None and not options.private:
            others = second_mode_causes(result, new_phones, pool.refitter, rng)
            result = replace(result, causes=(*result.causes, *others))
    except ImpossibleEvidence as error:
        raise InputError(
            f"the person with id {study.people.ids[error.person]!r}: {error}"
        ) from None
    *history, last = pool.history()
    summary = result.publication.report["summary"]
    history.append(last | {"summary": summary, "settled": not result.causes})
    if isinstance(phones, CasePhones):
        shift, risks = 0, np.ones(len(study.people.ids)) if options.risks else None
        terms = pointwise.of_records(study, phones.evidence, result.posterior)
    else:
        shift, risks = phones.shift, _risks(study, phones, pool) if options.risks else None
        terms = pointwise.of_phones(study, dict(pool.outbox.sent), result.posterior)
    comparison = {}
    if options.compare:
        comparison[result.posterior.model.family_name("incubation")] = result
        for name in BUILTIN["incubation"]:
            if name not in comparison:
                pool.model = model.with_family("incubation", name)
                comparison[name] = (
                    with_limits(refit_alone(pool, rng), study) if options.private else settle()
                )
    calendar = Calendar(shift, study.origin)
    return Fit(result, history, comparison, risks, calendar, (), options.listing, terms)


def fit_through(
    service: "LocalService",
    refitter: Refitter,
    study: Study,
    options: FitOptions,
    progress: Progress = _quietly,
    on_change: OnChange | None = None,
) -> Fit:
    """Fit the study to the model of `service`, whose refits `refitter` makes."""
    from epipool.fitting.private_courier import PrivateCourier

    service.publish_prior(options.seed)
    courier = Courier(service.url, on_change)
    if service.helper_key:
        rng = np.random.default_rng(options.seed).spawn(1)[0]
        courier = PrivateCourier(service.url, service.helper_key, rng)
    with closing(courier):
        return fit_in(ServedPool(service, refitter, courier), study, options, progress)


def fit_study(
    study: Study,
    options: FitOptions,
    refitter: Refitter | None = None,
    progress: Progress = _quietly,
    on_change: OnChange | None = None,
) -> Fit:
    """Fit the study in a pool of its own, lengthening the incubation span if need be."""
    refitter = refitter or Refitter()
    unanswerable.check_prior_reaches(study, model_for(study, options))
    for stretch in _STRETCHES:
        model = model_for(study, options, stretch)
        if options.served or options.private:
            from epipool_server.local import LocalService  # which needs Redis, and Unix

            settings = settings_for(study, model, options)
            with LocalService(model, settings, refitter=refitter) as service:
                fit = fit_through(service, refitter, study, options, progress, on_change)
        else:
            pool = DirectPool(model, refitter, options.seed, on_change)
            fit = fit_in(pool, study, options, progress)
        too_short = span_causes(fit.result.diagnostics["beyond_span"])
        if options.keep_layout or not {*too_short} & {*fit.result.causes}:
            break
    strata = {
        name: fit_study(
            stratum, replace(options, risks=False, seed=options.seed + number), refitter, progress
        )
        for number, (name, stratum) in enumerate(study.strata.items(), 1)
    }
    return replace(fit, strata=strata)
