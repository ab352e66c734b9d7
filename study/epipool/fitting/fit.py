"""One study, from its tables to its posterior."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool.errors import InputError
from epipool.exact.evidence import ExactLikelihood
from epipool.exact.windows import STEADY, Ascertainment, FoundBy
from epipool.fitting import pointwise, unanswerable
from epipool.fitting.default_priors import remarks_on_priors, suited_families, suited_priors
from epipool.fitting.design import Design
from epipool.fitting.effects import Effects, fit_effects
from epipool.fitting.exact_rounds import made_exact
from epipool.fitting.grid import choose_layout
from epipool.fitting.households import home_weight
from epipool.fitting.network_logs import StudyGrid
from epipool.fitting.network_phones import NetworkPhones, SyncHabits
from epipool.fitting.periods import edges_of, fit_periods
from epipool.fitting.pools import DirectPool, ServedPool, StudyPool
from epipool.fitting.populations import MOST_MESSAGES, CasePhones
from epipool.fitting.rounds import MAX_ROUNDS, FinalRound, Progress, refit_alone, run_rounds
from epipool.fitting.second_mode import second_mode_findings
from epipool.fitting.start import with_start
from epipool.fitting.uploader import BatchUploader, OnChange
from epipool.records import Study
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.inference.jit import accelerate
from epipool_models.curves import Floats
from epipool_models.families.builtin import BUILTIN
from epipool_models.families.disease_prior import Reporting
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import MAX_STEPS, MAX_TEST_KINDS, Layout
from epipool_models.quadratic.leave_one_out import LeaveOneOut
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.reports.exports.epidemic import Calendar
from epipool_server.settings import LOCAL_SETTINGS, Settings

if TYPE_CHECKING:
    from epipool_server.local import LocalService

_STRETCHES = (1, 2, 4)
LEAST_PRIVATE = 10  # reports in an epoch

# All of a study's evidence comes at once, so its first rounds move far with nothing amiss.
STUDY_SETTINGS = replace(LOCAL_SETTINGS, alert_sds=1e9, hold_sds=0)


@dataclass(frozen=True)
class FitOptions:
    """`model` gives the families and priors. Its layout is replaced, unless `keep_layout`.

    Without `exact`, independent records give the pool's own posterior, as a service would.
    With `served` or `private`, messages go through a real local service. With `every`,
    the study is also fitted in periods of that many days.
    """

    model: Model = field(default_factory=Model)
    keep_layout: bool = False
    compare: bool = False
    risks: bool = False
    growth_rate: float = 0.0
    match_repeats: bool = False
    habits: SyncHabits = field(default_factory=SyncHabits)
    max_rounds: int = MAX_ROUNDS
    seed: int = 0
    found_by: FoundBy = "exposure"
    exact: bool = True
    most_messages: int = MOST_MESSAGES
    private: bool = False
    epsilon: float = 0.0
    delta: float = 1e-6
    served: bool = False
    every: int = 0

    @property
    def ascertainment(self) -> Ascertainment:
        return Ascertainment(self.growth_rate, self.found_by)


@dataclass(frozen=True)
class Fit:
    result: FinalRound
    history: list[dict[str, Any]]  # the server's, one entry for each round of the chosen family
    comparison: dict[str, FinalRound]
    risks: Floats | None
    calendar: Calendar
    remarks: tuple[str, ...] = ()  # on how the study was used
    ascertainment: Ascertainment = STEADY
    log_likelihood: pointwise.PointwiseLikelihood | None = None
    strata: Mapping[str, "Fit"] = field(default_factory=dict)
    over_time: Mapping[str, Any] = field(default_factory=dict)  # `periods` and `changes`
    effects: Effects | None = None


def _quietly(rounds: int, distance: float) -> None:
    pass


def _reporting(study: Study, model: Model) -> Reporting:
    """Unless the model says: phones meet strangers, and protocols enrol index cases."""
    contacts, possible = study.contacts, study.contacts is not None and model.layout.step == 1
    said = model.stated_reporting
    if said == "self" and contacts is not None and not possible:
        raise InputError(
            "self-reporting is learnt by the day; use a step of 1, or --reporting complete"
        )
    from_phones = contacts is not None and not (
        contacts.known.all() or study.people.index_case.any()
    )
    return said or ("self" if possible and from_phones else "complete")


def model_for(study: Study, options: FitOptions, stretch: int = 1) -> Model:
    """The options' model on the study's layout, with only the kinds of test that it has."""
    if len(kinds := set(study.tests.kind)) > MAX_TEST_KINDS:
        raise InputError(f"the study has {len(kinds)} kinds of test; the limit is {MAX_TEST_KINDS}")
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
    unused = {
        block.quantity.name
        for block in model.layout.blocks.values()
        if block.quantity.kind in absent
    }
    priors = {
        name: prior
        for name, prior in model.priors.items()
        if not {name, name.rpartition(".")[0]} & unused
    }
    families = {curve: name for curve, name in model.families.items() if curve not in unused}
    families = suited_families(study) | families
    # Without contacts the curvature is exact, and a whole step is the quickest.
    damping = 1.0 if study.contacts is None else model.damping
    model = replace(model, layout=layout, priors=priors, families=families, damping=damping)
    if (reporting := _reporting(study, model)) == "self":
        quantities = (block.quantity for block in layout.blocks.values())
        priors = {each.name: (each.absent,) * 2 for each in quantities if each.from_an_app} | priors
    return replace(
        model,
        reporting=reporting,
        priors=suited_priors(study, model) | priors,
        home_weight=model.home_weight or home_weight(study),
    )


def settings_for(study: Study, model: Model, options: FitOptions) -> Settings:
    """A private pool asks only for the curves and the days that the study can speak of."""
    if not options.private:
        return STUDY_SETTINGS
    if (people := study.people.counts.sum()) < LEAST_PRIVATE:
        raise InputError(f"the study has {people} people, and a private pool needs {LEAST_PRIVATE}")
    if study.contacts is None:
        blocks, days = ExactLikelihood(study, model.layout, options.ascertainment).blocks, 0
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
        return CasePhones(study, layout, options.ascertainment, most)
    if options.ascertainment != STEADY:
        raise InputError(
            "a growth rate and --found-by are for a list of cases or pairs; contacts show the "
            "growth themselves"
        )
    accelerate()
    return NetworkPhones(
        StudyGrid(study, layout.step), today, options.match_repeats, options.habits
    )


def _risks(study: Study, phones: NetworkPhones, pool: StudyPool) -> Floats:
    publication, layout = pool.publication, pool.publication.layout
    leave_one_out = LeaveOneOut(layout, publication.mean, pool.draws())
    nothing = Likelihood.zero()
    own = (
        layout.curves(leave_one_out.mean_without(pool.outbox.sent.get(person, nothing)))
        for person in range(len(study.people.ids))
    )
    return phones.risks(publication, own)


def with_limits(result: FinalRound, study: Study) -> FinalRound:
    """Add what the study cannot answer, however well it was sampled."""
    posterior, summary = result.posterior, result.publication.report["summary"]
    findings = [*study.findings, *result.findings]
    if any(each.blocking for each in study.findings):  # what follows from that would mislead
        return replace(result, findings=tuple(findings))
    findings += unanswerable.prior_conflicts(study, posterior)
    if not summary["incubation.mean"]["prior_only"]:
        findings += unanswerable.undated_exposure_findings(study, posterior.model)
    findings += unanswerable.entangled(posterior, summary)
    findings += unanswerable.late_contacts_findings(study)
    return replace(result, findings=tuple(findings))


def fit_in(
    pool: StudyPool, study: Study, options: FitOptions, progress: Progress = _quietly
) -> Fit:
    """Fit the study to the pool's model."""
    model, rng = pool.model, np.random.default_rng(options.seed)

    def settle() -> FinalRound:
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
            others = second_mode_findings(result, new_phones, pool.refitter, rng)
            result = replace(result, findings=(*result.findings, *others))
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
    return Fit(result, history, comparison, risks, calendar, (), options.ascertainment, terms)


def fit_through(
    service: "LocalService",
    refitter: Refitter,
    study: Study,
    options: FitOptions,
    progress: Progress = _quietly,
    on_change: OnChange | None = None,
) -> Fit:
    """Fit the study to the model of `service`, whose refits `refitter` makes."""
    from epipool.fitting.private_uploader import PrivateUploader

    service.publish_prior(options.seed)
    uploader = BatchUploader(service.url, on_change)
    if service.helper_key:
        rng = np.random.default_rng(options.seed).spawn(1)[0]
        uploader = PrivateUploader(service.url, service.helper_key, rng)
    with closing(uploader):
        return fit_in(ServedPool(service, refitter, uploader), study, options, progress)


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
    edges = edges_of(study, options.every) if options.every else []
    design = Design.of(study) if study.covariates else None
    if design and options.private:
        raise InputError("effects need each case's own record, so --covariate cannot be --private")
    for stretch in _STRETCHES:
        model = model_for(study, options, stretch)
        if not options.private:  # a model is public
            model = with_start(model, study)
        if options.served or options.private:
            from epipool_server.local import LocalService  # which needs Redis, and Unix

            settings = settings_for(study, model, options)
            with LocalService(model, settings, refitter=refitter) as service:
                fit = fit_through(service, refitter, study, options, progress, on_change)
        else:
            pool = DirectPool(model, refitter, options.seed, on_change)
            fit = fit_in(pool, study, options, progress)
        if options.keep_layout or all(
            each.code != "span_too_short" for each in fit.result.findings
        ):
            break
    if edges:

        def phones_of(part: Study, sooner: int) -> CasePhones | NetworkPhones:
            return make_phones(part, model.layout, options, fit.result.publication.day - sooner)

        history, changed = fit_periods(study, edges, fit.result, phones_of, refitter)
        result = replace(fit.result, findings=(*fit.result.findings, *changed))
        fit = replace(fit, result=result, over_time=history)
    if design:
        effects = fit_effects(
            study, design, fit.result.posterior, options.ascertainment, refitter, options.seed
        )
        result = replace(fit.result, findings=(*fit.result.findings, *effects.findings))
        fit = replace(fit, result=result, effects=effects)
    fit = replace(fit, remarks=(*fit.remarks, *remarks_on_priors(study, options.model)))
    strata = {
        name: fit_study(
            replace(stratum, covariates=()),
            replace(options, risks=False, every=0, seed=options.seed + number),
            refitter,
            progress,
        )
        for number, (name, stratum) in enumerate(study.strata.items(), 1)
    }
    return replace(fit, strata=strata)
