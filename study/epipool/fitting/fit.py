"""One study, from its tables to its posterior."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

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
from epipool.fitting.populations import MOST_MESSAGES, CasePhones
from epipool.fitting.private_courier import PrivateCourier
from epipool.fitting.rounds import Progress, Settled, refit_alone, run_drafts, run_rounds
from epipool.records import Study
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.inference.jit import accelerate
from epipool_models.curves import Floats
from epipool_models.families.builtin import BUILTIN
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import MAX_STEPS, MAX_TEST_KINDS, Layout
from epipool_models.quadratic.leave_one_out import LeaveOneOut
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.clock import today
from epipool_server.local import LOCAL_SETTINGS, LocalService
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import span_causes
from epipool_server.reports.exports.epidemic import Calendar
from epipool_server.settings import Settings

_STRETCHES = (1, 2, 4)
LEAST_PRIVATE = 10  # reports in an epoch

# All of a study's evidence comes at once, so its first rounds move far with nothing amiss.
STUDY_SETTINGS = replace(LOCAL_SETTINGS, alert_sds=1e9)


@dataclass(frozen=True)
class FitOptions:
    """`model` gives the families and priors. Its layout is replaced, unless `keep_layout`.

    Without `exact`, independent records give the pool's own posterior, as a service would.
    """

    model: Model = field(default_factory=Model)
    keep_layout: bool = False
    compare: bool = False
    risks: bool = False
    growth_rate: float = 0.0
    match_repeats: bool = False
    habits: Habits = field(default_factory=Habits)
    max_rounds: int = 20
    seed: int = 0
    found_by: FoundBy = "exposure"
    exact: bool = True
    most_messages: int = MOST_MESSAGES
    private: bool = False
    epsilon: float = 0.0
    delta: float = 1e-6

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


def _quietly(_: str, work: Iterable[tuple[int, Likelihood]]) -> Iterator[tuple[int, Likelihood]]:
    return iter(work)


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


def _risks(study: Study, phones: NetworkPhones, courier: Courier, result: Settled) -> Floats:
    publication, layout = result.publication, result.publication.layout
    leave_one_out = LeaveOneOut(publication.layout, publication.mean, courier.draws(publication))
    nothing = Likelihood.zero(layout.dimension)
    own = (
        layout.curves(leave_one_out.mean_without(courier.sent.get(person, nothing)))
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


def fit_through(
    service: LocalService,
    refitter: Refitter,
    study: Study,
    options: FitOptions,
    progress: Progress = _quietly,
    on_change: OnChange | None = None,
) -> Fit:
    """Fit the study to the model of `service`, whose refits `refitter` makes."""
    model, rng = service.store.models.current(), np.random.default_rng(options.seed)
    if study.contacts is not None:
        accelerate()
    service.publish_prior(options.seed)
    courier = Courier(service.url, on_change)
    if service.helper_key:
        courier = PrivateCourier(service.url, service.helper_key, rng.spawn(1)[0])
    with closing(courier):

        def settle() -> Settled:
            rounds = service.settings.releases if options.epsilon else options.max_rounds
            arguments = (service, refitter, courier, phones, rounds, rng, progress)
            if options.private:
                return with_limits(run_rounds(*arguments, all_rounds=bool(options.epsilon)), study)
            if not (isinstance(phones, CasePhones) and options.exact):
                return with_limits(run_rounds(*arguments), study)
            start = run_drafts(*arguments)
            current, seed = service.store.models.current(), int(rng.integers(2**31))
            exact = made_exact(start, current, study, phones.evidence, refitter, seed)
            return with_limits(exact, study)

        try:
            phones = make_phones(study, model.layout, options, today(service.clock))
            result = settle()
        except ImpossibleEvidence as error:
            raise InputError(
                f"the person with id {study.people.ids[error.person]!r}: {error}"
            ) from None
        *history, last = service.store.rounds.history()
        summary = result.publication.report["summary"]
        history.append(last | {"summary": summary, "settled": not result.causes})
        if isinstance(phones, CasePhones):
            shift, risks = 0, np.ones(len(study.people.ids)) if options.risks else None
            terms = pointwise.of_records(study, phones.evidence, result.posterior)
        else:
            shift = phones.shift
            risks = _risks(study, phones, courier, result) if options.risks else None
            terms = pointwise.of_phones(study, dict(courier.sent), result.posterior)
        comparison = {}
        if options.compare:
            comparison[result.posterior.model.family_name("incubation")] = result
            for name in BUILTIN["incubation"]:
                if name not in comparison:
                    service.set_model(model.with_family("incubation", name))
                    comparison[name] = (
                        with_limits(refit_alone(service, rng), study)
                        if options.private
                        else settle()
                    )
    calendar = Calendar(shift, study.origin)
    return Fit(result, history, comparison, risks, calendar, (), options.listing, terms)


def fit_study(
    study: Study,
    options: FitOptions,
    refitter: Refitter | None = None,
    progress: Progress = _quietly,
    on_change: OnChange | None = None,
) -> Fit:
    """Start a private service and fit the study, lengthening the incubation span if need be."""
    refitter = refitter or Refitter()
    unanswerable.check_prior_reaches(study, model_for(study, options))
    for stretch in _STRETCHES:
        model = model_for(study, options, stretch)
        with LocalService(model, settings_for(study, model, options), refitter=refitter) as service:
            fit = fit_through(service, refitter, study, options, progress, on_change)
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
