"""A real server and its phones, on one clock, with curves that stay put."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool_client import HttpTransport, Phone, Risk, SyncReport
from epipool_client.formats.daily_keys import DAY_SECONDS
from epipool_client.log.state import Posting
from epipool_client.network.api import Api, upload_body
from epipool_models.curves import Floats
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout

if TYPE_CHECKING:
    from epipool_server.local import LocalService

FIRST_DAY = 20_000
HOUR = 3600
MINUTES_15 = 900


def disease(layout: Layout, background_rate: float = 5e-4, **more: float) -> Floats:
    """The values of something like COVID-19."""

    def bump(lags: Floats, peak: float, rise: float, fall: float) -> Floats:
        return np.exp(-0.5 * ((lags - peak) / np.where(lags < peak, rise, fall)) ** 2)

    incubation = bump(np.log(np.arange(layout.incubation_steps) + 0.1), 1.45, 0.45, 0.45)
    parts: dict[str, Any] = {
        "incubation": incubation / incubation.sum(),
        "asymptomatic_share": 0.3,
        "background_rate": background_rate,
        "seeding": 0.01,
        "earlier_rate": background_rate,
        "false_onset_rate": 3e-4,
        "shedding_hazard": 0.05 * bump(layout.shedding.lags, 0, 2, 3),
        "asymptomatic_ratio": 0.5,
        "top_fifth_share": 0.5,
    }
    for kind, span in layout.tests:
        parts[f"sensitivity.{kind}"] = 0.85 * bump(span.lags, 1, 2.5, 7)
        parts[f"false_positive_rate.{kind}"] = 0.002
    return layout.join(parts | more)


@dataclass
class KnownDisease:
    """Stands in for the refit where the curves must stay put. Its draws scatter around them."""

    background_rate: float = 5e-4
    scatter: float = 0.003
    habits: dict[str, float] = field(default_factory=dict)

    def refit(
        self, model: Any, pooled: object, previous: object, seed: int, state: Any, **_: object
    ) -> Any:
        from epipool_server.refit import Refit

        layout = model.layout
        mean = disease(layout, self.background_rate, **self.habits)
        noise = np.random.default_rng(seed).normal(1, self.scatter, (1000, len(mean)))
        values = layout.values(layout.roots(mean) * noise)
        publication, draws = Publication(
            layout,
            mean,
            mean,
            "",
            regions=model.regions,
            threshold=model.threshold,
            costs=model.costs,
            rules=model.rules,
            aliases=model.aliases,
            report={
                "summary": {},
                "as_sampled": {},
                "diagnostics": {"settled": True},
                "evidence": {"phones": 0, "infections": 0},
                "model": model.to_json(),
            },
        ).with_draws(values)
        return Refit(publication, draws, b"", state, values)


@dataclass
class World:
    """A real server and its phones, on one clock that the caller moves."""

    service: "LocalService"
    phones: ExitStack
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def now(self) -> float:
        return self.service.clock()

    def phone(self, path: Path | None = None, server: Any = None, **options: Any) -> Phone:
        options.setdefault("clock", self.service.clock)
        options.setdefault("helper_key", self.service.helper_key)
        options.setdefault("random", self.rng.bytes)
        made = Phone(path, server or self.service.url, self.service.signing_key, **options)
        return self.phones.enter_context(made)

    def meet(self, a: Phone, b: Phone, weight: float = 1.0) -> None:
        a.record_sighting(b.broadcast(), weight * MINUTES_15, 50)
        b.record_sighting(a.broadcast(), weight * MINUTES_15, 50)

    def pair(self, a: Phone, b: Phone, names: tuple[str, str] = ("b", "a")) -> tuple[int, int]:
        mine, theirs = a.pair(names[0]), b.pair(names[1])
        if mine.accept(theirs.offer) != theirs.accept(mine.offer):
            raise RuntimeError("the two phones show different codes")
        return mine.finish(theirs.challenge()), theirs.finish(mine.challenge())

    def sync(self, *phones: Phone, times: int = 1) -> list[SyncReport]:
        """One after another, each reading what the one before published."""
        reports = []
        for phone in phones * times:
            reports.append(report := phone.sync())
            if report.problems:
                raise RuntimeError(report.problems)
            if report.keys_published:
                self.service.seal_keys()
        return reports

    def next_day(self, days: int = 1) -> None:
        self.service.clock.advance(days=days)

    def post(self, postings: dict[bytes, Posting]) -> None:
        """Put entries on the board as other people would."""
        routes = Api(HttpTransport(self.service.url), self.service.signing_key)
        items, most = list(postings.items()), self.service.settings.keys_per_request
        for start in range(0, len(items), most):
            some = dict(items[start : start + most])
            results = routes.post_keys(
                upload_body(some, b"others", self.service.settings.mailbox_bits), len(some), {}
            )
            if refused := [result for result in results if result.status != "accepted"]:
                raise RuntimeError(refused)


@contextmanager
def world(model: Any = None, refitter: Any = None, **settings: Any) -> Iterator[World]:
    """It starts at noon, with the prior published."""
    from epipool_models.families.model import Model
    from epipool_server.local import LOCAL_SETTINGS, LocalService

    with ExitStack() as stack:
        options = replace(LOCAL_SETTINGS, **settings)
        stand_in: Any = KnownDisease()
        service = LocalService(model or Model(), options, refitter=refitter or stand_in)
        stack.enter_context(service)
        service.clock.set((FIRST_DAY + 0.5) * DAY_SECONDS)
        service.publish_prior(seed=0)
        yield World(service, stack.enter_context(ExitStack()))


def gap(risk: Risk, twin: Risk) -> float:
    """The largest difference in being infected, by any recent day, or in infectiousness."""
    recent = list(risk.exposure)[-28:]
    exposure = np.cumsum([risk.exposure[day] - twin.exposure[day] for day in recent])
    infectious = [risk.infectiousness[day] - twin.infectiousness[day] for day in recent[-14:]]
    return float(np.abs([*exposure, *infectious, risk.infected - twin.infected]).max())
