import base64
from dataclasses import replace

import numpy as np
import pytest

from epipool_client import Onset, PhoneError, Sighting
from epipool_models.families.model import DEFAULT_LAYOUT, Model
from epipool_models.quadratic.layout import Span
from tests.phone.helpers import DAY, Line, fall_ill, sent, state, warned
from tests.support.world import disease, gap, world


@pytest.mark.parametrize("immunity", [{}, {"immunity_days": None}])
def test_months_of_forgetting_change_neither_risk_nor_what_the_pool_holds(town, tmp_path, immunity):
    """benchmarks/phone.py has the whole year, day by day."""
    path = tmp_path / "twin.db"
    phone = town.phone(**immunity)
    # Where nothing lapses, the twin can send all its evidence at the end.
    twin = town.phone(path, contribute=not immunity, keep_days=400, **immunity)
    sizes, risks = [], []
    for week in range(16):
        cases = [town.phone(contribute=False) for _ in range(2 * (week % 4 == 1))]
        for each, case in zip((phone, twin), cases, strict=False):
            town.meet(each, case, 8)
            fall_ill(case)
        for each in (phone, twin):
            each.broadcast()
            for number in range(8):
                each.record_sighting(bytes([week, number]) * 8, 300, 50)
            if week % 4 == 2:
                each.record_test("pcr", False)
        town.next_day(7)
        town.service.run_round()
        town.sync(*cases, phone, twin)
        risks.append(phone.risk())
        assert gap(risks[-1], twin.risk()) < 0.01
        storage = phone._device.storage
        sizes.append(sum(map(len, [*storage._parts.values(), *storage._codec.blobs.values()])))
    assert max(risk.infected for risk in risks) > 0.25
    assert len(risks[-1].exposure) == len(risks[0].exposure)
    assert max(sizes[12:]) < 1.03 * max(sizes[8:12])
    assert len(twin.entries()) == 16 * 8 + 4 + 4

    twin.close()
    town.sync(twin := town.phone(path, keep_days=400, **immunity))
    point = DEFAULT_LAYOUT.coordinates(disease(DEFAULT_LAYOUT))
    forgetful, whole = sent(phone), sent(twin)
    for name in ("phones", "contact_weight"):
        assert forgetful.tally(name) == pytest.approx(whole.tally(name))
    # Not equal: what is archived is not revised by what the phone learns months later.
    gradients = [each.linear - each.precision @ point for each in (forgetful, whole)]
    assert np.linalg.norm(gradients[0] - gradients[1]) < 0.25 * np.linalg.norm(gradients[1])


def test_expired_contacts_and_keys_leave_the_file(town, tmp_path):
    path = tmp_path / "phone.db"
    reader, case = warned(town, 8, town.phone(path))
    town.sync(case, reader)
    secrets = [reader.entries()[0].identifier]
    secrets += [key for phone in (reader, case) for key in state(phone).identity.keys.values()]

    def traces():
        stored = b"".join(file.read_bytes() for file in tmp_path.iterdir())
        return [base64.urlsafe_b64encode(secret) in stored for secret in secrets]

    town.next_day(13)
    town.sync(reader)
    assert traces() == [True] * 3
    town.next_day()
    before = reader.risk()
    town.sync(reader)
    assert traces() == [False] * 3
    assert reader.risk().exposure == pytest.approx(
        {day: before.exposure[day] for day in reader.risk().exposure}, abs=1e-3
    )


def test_a_forgotten_contact_still_explains_a_later_illness_in_any_region():
    with world(Model(regions={"default": 1.0, "quiet": 0.1})) as town:
        phone, twin = town.phone(keep_days=2), town.phone(keep_days=400)
        case = town.phone()
        town.meet(twin, case, 4)
        warned(town, 4, phone, case)
        town.sync(case, phone, twin)
        town.next_day(6)
        town.sync(phone)
        assert phone.entries() == []
        for each in (phone, twin):
            each.set_region("quiet")
            each.record_symptoms(town.now - 2 * DAY)
        assert twin.risk().infected > 0.95
        assert gap(phone.risk(), twin.risk()) < 0.01


def test_someone_who_tests_positive_months_later_is_not_told_they_are_safe(town):
    phone, lifelong = town.phone(), town.phone(immunity_days=None, contribute=False)
    never_ill = town.phone(contribute=False)
    fall_ill(phone)
    fall_ill(lifelong)
    for _ in range(4):
        town.next_day(20)
        town.service.run_round()
        town.sync(phone, lifelong, never_ill)
    assert not any(isinstance(entry, Onset) for entry in phone.entries())
    assert not phone.advice().isolate
    for each in (phone, lifelong, never_ill):
        each.record_test("pcr", True)
    again, immune, first = (
        max(p.risk().infectiousness.items())[1] for p in (phone, lifelong, never_ill)
    )
    assert again == pytest.approx(first, rel=0.1)
    assert immune < first / 100
    phone.record_symptoms()
    assert phone.advice().isolate
    town.next_day()
    town.sync(phone)
    assert sent(phone).tally("infections") == pytest.approx(2, abs=0.05)


def test_a_test_that_outlasts_immunity_is_left_out():
    with world(Model(replace(DEFAULT_LAYOUT, tests=(("antibody", Span(0, 200)),)))) as town:
        phones = town.phone(), town.phone(immunity_days=None)
        for phone in phones:
            phone.record_test("antibody", True)
        town.sync(*phones)
        assert [phone.risk().ignored_kinds for phone in phones] == [("antibody",), ()]


def test_an_offline_phone_advises_forgets_and_catches_up(town):
    line = Line(town)
    phone = town.phone(server=line)
    old = phone.record_sighting(bytes(16), 60, 50, town.now - 12 * DAY)
    town.sync(phone)
    line.offline()
    _, case = warned(town, 8, phone)
    town.sync(case)
    for _ in range(4):
        assert phone.sync().problems == [
            "fetching the publication: no reply from the server: no signal"
        ]
        town.next_day()
    assert old not in phone.entries()
    assert not phone.advice().isolate
    fall_ill(phone)
    assert phone.advice().isolate
    assert phone.risk().transmissions[0].inward < 0.5
    line.offline(False)
    town.sync(phone)
    assert phone.risk().transmissions[0].inward > 0.9


@pytest.mark.parametrize(
    ("days", "online"), [(30, True), (30, False), (20_000, True), (-20_000, False)]
)
def test_a_wrong_clock_erases_nothing(town, days, online):
    shift, line = 0, Line(town)
    phone = town.phone(server=line, clock=lambda: town.now + shift * DAY)
    _, case = warned(town, 8, phone)
    town.sync(case, phone)
    risk, shift = phone.risk(), days
    line.offline(not online)
    for _ in range(1 + 2 * online):
        report = phone.sync()
        assert report.clock_error == pytest.approx(shift * DAY) if online else report.problems
        shift += 1
    if days > 10_000:
        shift += days  # beyond what was measured
        with pytest.raises(PhoneError, match="check the date"):
            phone.risk()
    shift = 0
    line.offline(False)
    town.sync(phone)
    assert [type(entry) for entry in phone.entries()] == [Sighting]
    assert phone.risk().infected == pytest.approx(risk.infected, abs=1e-3)


@pytest.mark.parametrize("days", [400, -20_000])
def test_a_phone_set_up_under_a_wrong_clock_recovers(town, days):
    shift = days
    phone = town.phone(clock=lambda: town.now + shift * DAY)
    phone.sync()
    shift = 0
    town.sync(phone)
    _, case = warned(town, 8, phone)
    town.sync(case, phone)
    assert phone.risk().infected > 0.15
