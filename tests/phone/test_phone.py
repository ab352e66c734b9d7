"""The API, through a real server."""

import sqlite3
import threading
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from shutil import copyfile

import numpy as np
import pytest

from epipool_client import NotReady, Phone, PhoneError, Sighting
from epipool_client.formats.daily_keys import identifier_at
from epipool_client.formats.payload import Payload
from epipool_client.inference.beliefs import update
from epipool_client.inference.logs import Log, Logs, TestResult
from epipool_client.inference.messages import Inbox
from epipool_client.log.checks import contact_weight
from epipool_client.log.state import Posting
from epipool_models.families.model import DEFAULT_LAYOUT, Model
from epipool_models.protocol.message import message_size
from epipool_models.protocol.signing import new_private_key, public_key
from epipool_models.quadratic.layout import Layout
from tests.phone.helpers import DAY, FIXTURE, HOUR, Line, fall_ill, state, warned
from tests.support.world import FIRST_DAY, disease, world


def test_a_weight_grows_with_time_and_halves_with_each_six_decibels():
    weights = [contact_weight(*each) for each in [(900, 40), (900, 55), (1800, 61), (450, 67)]]
    assert weights == [1, 1, 1, 0.125]


@pytest.mark.parametrize("paired", [False, True])
def test_a_sighting_by_rssi_is_weighed_again_when_its_key_reveals_the_power(town, paired):
    reader, twin, case = town.phone(), town.phone(), town.phone()
    if paired:
        town.pair(reader, case)
        town.pair(twin, case, ("b", "twin"))
    case.record_sighting(reader.broadcast(-8), 7200, 50)
    case.record_sighting(twin.broadcast(), 7200, 50)
    # Sent 12 dB more weakly than the reader's own, so it seems four times as far away.
    guessed = reader.record_sighting(case.broadcast(-20), 7200, rssi=-75)
    unmatched = reader.record_sighting(bytes(20), 900, rssi=-69)
    twin.record_sighting(case.broadcast(-20), 7200, 55)
    assert (guessed.weight, unmatched.weight) == (2, 0.5)
    town.next_day()
    fall_ill(case)
    town.sync(case, reader, twin)
    assert [entry.weight for entry in reader.entries()] == [8, 0.5]
    assert reader.risk().infected == pytest.approx(twin.risk().infected, abs=1e-3)
    assert reader.risk().infected > 0.15


def test_a_weight_that_the_app_set_is_not_weighed_again(town):
    reader, case = town.phone(), town.phone()
    case.record_sighting(reader.broadcast(), 7200, 50)
    reader.correct(replace(reader.record_sighting(case.broadcast(-20), 900, rssi=-75), weight=3.0))
    town.next_day()
    fall_ill(case)
    assert town.sync(case, reader)[1].contacts_heard == 1
    assert reader.entries()[0].weight == 3


def test_a_lone_phones_risk_is_that_of_its_log(town):
    phone = town.phone(contribute=False)
    town.sync(phone)
    town.next_day(3)
    phone.record_symptoms(town.now - DAY)
    phone.record_test("antigen", False)
    risk = phone.risk()
    steps = len(risk.exposure)
    logs = Logs.of(
        [
            Log(
                steps,
                tests=[TestResult(steps - 1, "antigen", False)],
                reported=np.arange(steps) == steps - 2,
                watched=np.append(np.zeros(steps - 4), [1, 1, 1, 0.5]),
            )
        ]
    )
    expected = update(logs, DEFAULT_LAYOUT.curves(disease(DEFAULT_LAYOUT)), Inbox.silent(logs))
    np.testing.assert_allclose(list(risk.exposure.values()), expected.exposure[0], atol=1e-12)
    assert max(risk.exposure) == datetime.fromtimestamp(town.now, UTC).date()


def test_a_contacts_illness_reaches_the_phone_and_changes_its_advice(town):
    reader, case = warned(town, weight=16)
    town.sync(reader)
    before = reader.risk()
    assert reader.advice().isolate_in is None
    assert [report.keys_published for report in town.sync(case)] == [1]
    assert town.sync(reader)[0].contacts_heard == 1
    risk = reader.risk()
    (meeting,) = risk.transmissions
    assert before.infected < 0.05 < 0.3 < risk.infected
    susceptible = 1 - before.infected
    assert risk.exposure[meeting.date] == pytest.approx(meeting.inward * susceptible, abs=0.005)
    assert meeting.inward == pytest.approx(case.risk().transmissions[0].outward, abs=0.02)
    assert meeting.sightings == (reader.entries()[0].id,)
    advice = reader.advice()
    assert advice.infected == pytest.approx(risk.infected, abs=1e-6)
    assert advice.isolate_in is not None
    assert case.advice().isolate


def test_healthy_phones_publish_nothing_but_send_the_same_messages(town):
    lines = Line(town), Line(town)
    well, ill = (town.phone(server=line) for line in lines)
    fall_ill(ill)
    for _ in range(3):
        town.meet(well, town.phone())
        town.next_day()
        town.sync(well, ill, times=2)
    assert not lines[0].uploaded()
    sizes = [[len(body) for body in line.bodies("/v1/messages")] for line in lines]
    assert sizes[0] == sizes[1]
    assert len(sizes[0]) == 3
    assert set(sizes[0]) == {message_size(DEFAULT_LAYOUT, days=96)}


def test_repeats_within_a_day_merge_into_one_contact(town):
    reader, case = town.phone(), town.phone()
    for _ in range(3):
        town.meet(reader, case, 2)
        town.service.clock.advance(seconds=HOUR)
    once, _ = warned(town, 6, case=case)
    town.sync(case, reader, once)
    (meeting,) = reader.risk().transmissions
    assert (meeting.weight, len(meeting.sightings)) == (6, 3)
    assert reader.risk().infected == pytest.approx(once.risk().infected, rel=0.02)


def test_correcting_and_deleting_take_a_warning_back(town):
    reader, case = warned(town, 16)
    onset, test = case.entries()[1:]
    town.sync(reader)
    unwarned, risks = reader.risk().infected, []
    for change in (
        lambda: None,
        lambda: case.correct(replace(test, positive=False)),
        lambda: case.delete(onset),
    ):
        change()
        town.sync(case, reader)
        risks.append(reader.risk().infected)
    assert risks[0] > risks[1] > risks[2]
    assert risks[2] == pytest.approx(unwarned, abs=0.005)
    with pytest.raises(PhoneError, match="no such entry"):
        case.delete(onset)


def test_a_sighting_recorded_late_still_finds_its_key(town):
    reader, case = town.phone(), town.phone()
    heard, then = case.broadcast(), town.now
    case.record_sighting(reader.broadcast(), 7200, 50)
    town.next_day()
    fall_ill(case)
    town.sync(case, reader)
    reader.record_sighting(heard, 7200, 50, then)
    assert town.sync(reader)[0].contacts_heard == 1
    assert reader.risk().infected > 0.15


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p, now: p.record_sighting(bytes(7), 60, 50), "20 bytes"),
        (lambda p, now: p.record_sighting(bytes(20), -1, 50), "duration"),
        (lambda p, now: p.record_sighting(bytes(20), 60, float("nan")), "attenuation"),
        (lambda p, now: p.record_sighting(bytes(20), 60, -70), "attenuation"),
        (lambda p, now: p.record_sighting(bytes(20), 60), "either an rssi or"),
        (lambda p, now: p.record_sighting(bytes(20), 60, 50, rssi=-50), "either an rssi or"),
        (lambda p, now: p.record_sighting(bytes(20), 60, rssi=127), "RSSI"),
        (lambda p, now: p.record_test("pcr", "negative"), "True or False"),
        (lambda p, now: p.record_test("", True), "kind of test"),
        (lambda p, now: p.record_test("pcr", True, now + 2 * DAY), "future"),
        (lambda p, now: p.record_test("pcr", True, now * 1000), "a time"),
        (lambda p, now: p.record_symptoms(now - 15 * DAY), "too old"),
        (lambda p, now: p.record_symptoms(datetime(2024, 1, 1)), "time zone"),
        (lambda p, now: p.correct(replace(p.entries()[0], weight=-1.0)), "weight"),
        (lambda p, now: p.correct(replace(p.entries()[0], time=now + 0.5)), "whole number"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, cause):
    now = FIRST_DAY * DAY
    with Phone(None, "http://127.0.0.1", bytes(32), clock=lambda: now) as phone:
        good = phone.record_sighting(bytes(20), 60, 50)
        with pytest.raises(ValueError, match=cause):
            call(phone, now)
        assert phone.entries() == [good]
        with pytest.raises(NotReady, match="sync"):
            phone.risk()


@pytest.mark.parametrize("first", ["time", "posterior"])
def test_what_is_signed_by_another_key_is_refused(town, first):
    line = Line(town)
    if first == "posterior":  # as from a server of an earlier release
        line.alter = lambda path, reply: reply._replace(status=404) if "time" in path else reply
    with Phone(None, line, public_key(new_private_key()), clock=town.service.clock) as phone:
        (problem,) = phone.sync().problems
        assert "not signed by the server key" in problem
        with pytest.raises(NotReady):
            phone.risk()
    assert line.requests[-1][1].split("/")[2] == first


@pytest.mark.parametrize("route", ["/v1/posterior", "/draws", "/v1/keys/"])
def test_an_altered_download_is_refused_and_fetched_again(town, route):
    line = Line(town)
    reader, case = warned(town, reader=town.phone(server=line))
    town.sync(case)
    line.alter = lambda path, reply: (
        reply._replace(body=reply.body[:-9] + b"altered!}") if route in path else reply
    )
    report = reader.sync()
    assert report.problems
    assert not report.contacts_heard
    line.alter = lambda path, reply: reply
    assert town.sync(reader)[0].contacts_heard == 1


def test_a_captive_portal_is_a_problem_and_no_more(town):
    line = Line(town)
    phone = town.phone(server=line)
    town.sync(phone)
    line.alter = lambda path, reply: reply._replace(status=200, headers={}, body=b"<html>")
    assert phone.sync().problems
    line.alter = lambda path, reply: reply._replace(status=503, headers={"Retry-After": "7"})
    assert phone.sync().retry_after == 7


def test_extreme_payloads_from_many_contacts_leave_the_phone_working(town):
    phone, keys = town.phone(), [town.rng.bytes(16) for _ in range(120)]
    phone.broadcast()
    for key in keys:
        phone.record_sighting(identifier_at(key, town.now), 3600, 50)
    day = int(town.now // DAY)
    town.next_day()
    payloads = [Payload(np.append(np.zeros(96), 1), 4, 1e12, 0, 1, 0, 0).encode(), bytes(256)]
    town.post({key: Posting(day, payloads[n % 6 == 0], 0) for n, key in enumerate(keys)})
    town.service.seal_keys()
    assert town.sync(phone)[0].contacts_heard == 100
    assert phone.risk().infected == pytest.approx(1)
    town.next_day(15)
    town.sync(phone)
    assert phone.risk().infected == pytest.approx(1)


def test_the_region_is_picked_on_the_phone():
    with world(Model(regions={"default": 1.0, "harbour": 5.0})) as town:
        line = Line(town)
        here, there = town.phone(), town.phone(server=line)
        there.set_region("harbour")
        town.sync(here, there)
        assert there.regions() == ["default", "harbour"]
        assert there.risk().infected / here.risk().infected == pytest.approx(5, rel=0.1)
        assert b"harbour" not in repr(line.requests).encode()

        town.service.set_model(Model())
        town.service.run_round()
        town.sync(here, there)
        assert there.risk().infected == pytest.approx(here.risk().infected, rel=0.01)


def test_a_model_with_another_time_step_is_refused():
    with world(Model(Layout(step=0.5))) as town:
        (problem,) = town.phone().sync().problems
    assert "time step of one day, and this one's is 0.5" in problem


def test_the_file_is_private_locked_and_outlives_the_phone(town, tmp_path):
    path = tmp_path / "phone.db"
    reader, case = warned(town, reader=town.phone(path))
    town.sync(case, reader)
    with pytest.raises(PhoneError, match="another Phone has it open"):
        town.phone(path)
    assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o600}
    risk, held = reader.risk(), state(reader)
    reader.close()
    again = town.phone(path)
    assert state(again) == held
    assert again.risk() == risk


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("PRAGMA user_version = 99", "version 99"),
        ("PRAGMA application_id = 0", "not a phone's database"),
        ("UPDATE parts SET json = x'7b7d'", "damaged"),
        (None, "not a database"),
    ],
)
def test_a_file_that_cannot_be_read_is_left_alone(tmp_path, damage, cause):
    path = copyfile(FIXTURE, tmp_path / "phone.db")
    if damage:
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(damage)
    else:
        path.write_text("notes " * 100)
    before = path.read_bytes()
    with pytest.raises(PhoneError, match=cause):
        Phone(path, "http://127.0.0.1", bytes(32))
    assert path.read_bytes() == before


def test_threads_can_record_while_the_phone_syncs(town, tmp_path):
    phone = town.phone(tmp_path / "phone.db")

    def listen():
        for number in range(20):
            phone.record_sighting(bytes([number]) * 16, 60, 50)

    threads = [threading.Thread(target=listen) for _ in range(2)]
    for thread in threads:
        thread.start()
    town.sync(phone)
    for thread in threads:
        thread.join()
    assert [entry.id for entry in phone.entries() if isinstance(entry, Sighting)] == [*range(1, 41)]
