"""What a phone costs to run, for a day and for a year. Times are the phone's CPU time."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.figure import Figure, show
from epipool_client import Phone, SyncReport
from epipool_client.formats.daily_keys import DAY_SECONDS, identifier_at, identifiers
from epipool_client.formats.payload import Payload
from epipool_client.log.state import Posting
from tests.support.world import FIRST_DAY, HOUR, World, gap, world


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
