"""What a phone costs to run, for a day and for a year. Times are the phone's CPU time."""

import hashlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.figure import Figure, show
from epipool_client import HttpTransport, Phone, Risk, SyncReport
from epipool_client.formats.daily_keys import DAY_SECONDS, identifier_at, identifiers
from epipool_client.formats.payload import Payload
from epipool_client.log.state import Posting
from epipool_client.network.api import Api, upload_body
from epipool_models.curves import Floats
from epipool_models.protocol.publication import Publication, encode_draws
from epipool_models.quadratic.layout import Layout

if TYPE_CHECKING:
    from epipool_server.local import LocalService

FIRST_DAY = 20_000
HOUR = 3600
MINUTES_15 = 900


def disease(layout: Layout, background_rate: float = 5e-4) -> Floats:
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
    return layout.join(parts)


@dataclass
class KnownDisease:
    """Stands in for the refit where the curves must stay put. Its draws scatter around them."""

    background_rate: float = 5e-4
    scatter: float = 0.003

    def refit(self, model: Any, pooled: object, previous: object, seed: int) -> Any:
        from epipool_server.refit import Refit

        layout = model.layout
        mean = disease(layout, self.background_rate)
        noise = np.random.default_rng(seed).normal(1, self.scatter, (1000, len(mean)))
        draws = encode_draws(layout, layout.values(layout.roots(mean) * noise))
        publication = Publication(
            layout,
            mean,
            mean,
            hashlib.sha256(draws).hexdigest(),
            regions=model.regions,
            threshold=model.threshold,
            costs=model.costs,
            report={"summary": {}, "as_sampled": {}, "evidence": {"phones": 0, "infections": 0}},
        )
        return Refit(publication, draws, b"")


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
            results = routes.post_keys(upload_body(some, b"others"), len(some), {})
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


def _payload(rng: np.random.Generator, age: int) -> bytes:
    infectious = np.append(rng.dirichlet(np.ones(96)) * 0.05, 0.95)
    return Payload(infectious, 4, rng.uniform(0.5, 5), 0.01, age, 0, 0).encode()


def _busy_day(folder: Path) -> dict[str, Any]:
    """14 days of 50 contacts, then 10,000 keys, of which a tenth of the contacts' are some."""
    with world(keys_per_request=1000) as town:
        rng, path, met = town.rng, folder / "phone.db", {}
        phone = town.phone(path)
        for day in range(FIRST_DAY, FIRST_DAY + 16):
            town.sync(phone)
            phone.broadcast()
            for _ in range(50):
                key, when = rng.bytes(16), town.now - rng.uniform(0, 9 * HOUR)
                phone.record_sighting(identifier_at(key, when), rng.uniform(60, 1800), 60, when)
                if day > FIRST_DAY + 1 and rng.random() < 0.1:
                    met[key] = day
            town.next_day()
            town.service.run_round()
        phone.record_symptoms(town.now - DAY_SECONDS)
        phone.record_test("pcr", True)
        seen = [(s.identifier, s.day) for s in phone.entries() if hasattr(s, "identifier")]
        phone.close()
        today = FIRST_DAY + 16
        days = met | {rng.bytes(16): today - 1 - n % 14 for n in range(10_000 - len(met))}
        town.post({key: Posting(day, _payload(rng, today - day), 0) for key, day in days.items()})
        town.service.seal_keys()

        started, lookup = time.process_time(), {identifier for identifier, _ in seen}
        found = sum(each in lookup for key, day in days.items() for each in identifiers(key, day))
        plain = time.process_time() - started
        service = town.service
        arguments = [str(path), service.url, service.signing_key.hex(), str(town.now)]
        output = subprocess.run(
            [sys.executable, "-m", "benchmarks.phone", *arguments],
            capture_output=True,
            check=True,
            cwd=Path(__file__).parents[1],
        ).stdout
    return dict(json.loads(output), met=found, plain_matching=plain)


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage remembers the parent's peak
        line = next(line for line in status.read_text().splitlines() if line.startswith("VmHWM"))
        return int(line.split()[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _sync_alone(path: str, url: str, key: str, now: str) -> None:
    """In a process of its own, so that its peak memory is the phone's."""
    idle = _peak_megabytes()
    with Phone(path, url, bytes.fromhex(key), clock=lambda: float(now)) as phone:
        started = time.process_time()
        report = phone.sync()
        seconds = time.process_time() - started
    if report.problems or "numba" in sys.modules:
        raise RuntimeError(report.problems or "numba was loaded")
    print(json.dumps(vars(report) | {"seconds": seconds, "idle": idle, "peak": _peak_megabytes()}))


@dataclass
class Life:
    """One phone's days. Gaps are differences in risk from a twin that forgets nothing."""

    seconds: list[float] = field(default_factory=list)
    file_bytes: list[int] = field(default_factory=list)
    reports: list[SyncReport] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    lifelong_gaps: list[float] = field(default_factory=list)


def gap(risk: Risk, twin: Risk) -> float:
    """The largest difference in being infected, by any recent day, or in infectiousness."""
    recent = list(risk.exposure)[-28:]
    exposure = np.cumsum([risk.exposure[day] - twin.exposure[day] for day in recent])
    infectious = [risk.infectiousness[day] - twin.infectiousness[day] for day in recent[-14:]]
    return float(np.abs([*exposure, *infectious, risk.infected - twin.infected]).max())


def _live_a_day(town: World, day: int, days: int, couples: list[tuple[Phone, Phone]]) -> None:
    strangers = [(town.rng.bytes(16), town.rng.uniform(60, 1800)) for _ in range(10)]
    for phone, partner in couples:
        town.meet(phone, partner, 2)
        for identifier, duration in strangers:
            phone.record_sighting(identifier, duration, 60)
        if day % 30 == 12 and day < days - 30:
            phone.record_test("antigen", False)
        for ill, onset in ((phone, days - 25), (partner, days - 20)):
            if day == onset:
                ill.record_symptoms()
                ill.record_test("pcr", True)


def live(path: Path, days: int) -> Life:
    """Ten strangers a day and a partner. Each month a contact falls ill, and the owner later tests
    negative. Near the end the owner falls ill, and then the partner.

    Its twin leads the same life and forgets nothing. So does a second pair, with immunity for life,
    which syncs every fifth day.
    """
    life = Life()
    with world() as town:
        twin_options = {"contribute": False, "keep_days": days + 14}
        kinds: list[dict[str, Any]] = [
            {},
            twin_options,
            {"immunity_days": None, "contribute": False},
            {"immunity_days": None, **twin_options},
        ]
        phones = [town.phone(None if kind else path, **kind) for kind in kinds]
        phone, twin, *lifelong = phones
        partners = [town.phone(None, None, **kind | {"contribute": False}) for kind in kinds]
        couples, cases = list(zip(phones, partners, strict=True)), []
        for couple in couples:
            town.pair(*couple)
        for day in range(days):
            _live_a_day(town, day, days, couples)
            if day % 30 == 4:
                cases = [town.phone(contribute=False) for _ in phones]
                for each, case in zip(phones, cases, strict=True):
                    town.meet(each, case, 8)
            if day % 30 == 5:
                for case in cases:
                    case.record_symptoms()
                    case.record_test("pcr", True)
                    town.sync(case)
            if day % 5 == 0:
                town.sync(*partners, *lifelong)
                life.lifelong_gaps.append(gap(*(each.risk() for each in lifelong)))
            town.sync(twin)
            started = time.process_time()
            life.reports += town.sync(phone)
            life.seconds.append(time.process_time() - started)
            life.file_bytes.append(path.stat().st_size)
            life.gaps.append(gap(phone.risk(), twin.risk()))
            town.next_day()
            town.service.run_round()
            town.service.expire()
    return life


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory(prefix="epipool-") as folder:
        day = _busy_day(Path(folder))
        default = live(Path(folder) / "year.db", 365)
    heard = f"{day['contacts_heard']} of {day['met']} published contacts found"
    early, late = slice(90, 150), slice(275, 335)
    drift = (
        f"risk within {max(default.gaps):.2g} of a phone that forgot nothing "
        f"({max(default.lifelong_gaps):.2g} with immunity for life)"
    )
    up, down = np.mean([(report.bytes_up, report.bytes_down) for report in default.reports], axis=0)
    return [
        Figure(
            "sync, 10,000 keys",
            day["seconds"],
            "s",
            "matching alone, by set",
            day["plain_matching"],
            heard,
        ),
        Figure(
            "its peak memory", day["peak"], "MB", "before opening the phone", day["idle"], heard
        ),
        Figure("its download", day["bytes_down"] / 1e3, "kB", "an empty board", down / 1e3, heard),
        Figure(
            "its upload, just ill", day["bytes_up"] / 1e3, "kB", "a year's mean", up / 1e3, heard
        ),
        Figure(
            "sync, days 275-335",
            float(np.median(default.seconds[late])),
            "s",
            "days 90-150",
            float(np.median(default.seconds[early])),
            drift,
        ),
        Figure(
            "file, days 275-335",
            max(default.file_bytes[late]) / 1e3,
            "kB",
            "days 90-150",
            max(default.file_bytes[early]) / 1e3,
            drift,
        ),
    ]


if __name__ == "__main__":
    if sys.argv[1:]:
        _sync_alone(*sys.argv[1:])
    else:
        show(run())
