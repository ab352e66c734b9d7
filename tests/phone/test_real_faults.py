"""Wrong clocks, spent tokens, time zones and new phones."""

from datetime import UTC, date, datetime, timedelta

import pytest

from epipool_client import PhoneError
from tests.phone.helpers import DAY, HOUR, Line, fall_ill, sent, warned
from tests.support.world import gap, world


def with_wrong_clock(town, seconds, **options):
    """The phone, and a list that holds its clock's error."""
    error = [seconds]
    return town.phone(clock=lambda: town.now + error[0], **options), error


@pytest.mark.parametrize("hours", [(3, 0), (0, -3), (24, -24), (-24, 13), (1.2, -1.2)])
def test_phones_that_have_synced_match_whatever_their_clocks_say(town, hours):
    reader, case = (with_wrong_clock(town, each * HOUR)[0] for each in hours)
    reports = town.sync(reader, case)
    assert [each.clock_error for each in reports] == pytest.approx([h * HOUR for h in hours], abs=1)
    twin, twins_case = town.phone(), town.phone()
    town.sync(twin, twins_case)
    town.meet(twin, twins_case, 4)
    warned(town, reader=reader, case=case)
    fall_ill(twins_case)
    town.sync(case, twins_case, reader, twin)
    assert reader.risk().infected > 0.1
    assert gap(reader.risk(), twin.risk()) < 1e-3


@pytest.mark.parametrize("wrong", ["reader", "case"])
@pytest.mark.parametrize("hours", [3, -24])
def test_a_phone_that_met_someone_before_its_clock_was_checked_says_so(town, wrong, hours):
    phone = with_wrong_clock(town, hours * HOUR)[0]
    warned(town, **{wrong: phone})
    (problem,) = phone.sync().problems
    assert f"out by {abs(hours)} hours, so warnings" in problem
    assert not phone.sync().problems


def test_a_reader_still_gets_the_warnings_from_before_its_clock_was_checked(town):
    reader, case = warned(town, reader=with_wrong_clock(town, 3 * HOUR)[0])
    town.sync(case)
    reader.sync()
    assert reader.risk().infected > 0.1


@pytest.mark.parametrize("online", [True, False])
@pytest.mark.parametrize("days", [365, -365])
def test_a_phone_recovers_from_a_sync_on_a_wrong_date(town, days, online):
    line = Line(town)
    reader, error = with_wrong_clock(town, 0, server=line)
    town.sync(reader)
    error[0] = days * DAY
    line.offline(not online)
    reader.sync()
    line.offline(False)
    error[0] = 0
    for _ in range(4):
        town.sync(warned(town)[1])
        town.next_day(3)
    town.service.expire()
    reader.sync()
    town.sync(warned(town, reader=reader)[1], reader)
    assert reader.risk().infected > 0.1


def test_an_old_answer_does_not_set_the_clock(town):
    line, answers = Line(town), []

    def replay(path, reply):
        answers.extend([reply] * path.startswith("/v1/time"))
        return answers[0] if path.startswith("/v1/time") else reply

    line.alter = replay
    town.sync(phone := town.phone(server=line))
    town.next_day(2)
    report = phone.sync()
    assert "another request" in report.problems[0]
    assert phone.record_symptoms().day == town.now // DAY


def test_the_owners_positive_is_published_after_a_busy_day_at_home():
    with world(tokens=True) as town:
        reader, case = town.phone(contribute=False), town.phone(contribute=False)
        for phone, code in zip((reader, case), town.service.enrolment_codes(2), strict=True):
            phone.enrol(code)
        case.groups.start("home")
        case.groups.invite("home")
        for name in "ABCD":
            case.groups.add_housemate("home", name)
        town.meet(reader, case, 8)
        town.next_day()
        for name in "ABCD":
            case.record_test("pcr", True, who=name)
            report = case.sync()
        assert "no token is left" in report.problems[0]
        town.service.seal_keys()
        town.sync(reader)
        before = reader.risk().infected
        fall_ill(case)
        assert town.sync(case, reader)[0].keys_published
        assert reader.risk().infected > before + 0.02


@pytest.mark.parametrize(
    ("zone", "hour", "ahead"), [("America/Los_Angeles", 1, -1), ("Pacific/Auckland", 20, 1)]
)
def test_days_are_the_owners(town, zone, hour, ahead):
    town.service.clock.set((town.now // DAY + 1) * DAY + hour * HOUR)
    town.sync(phone := town.phone(timezone=zone))
    today = datetime.fromtimestamp(town.now, UTC).date() + timedelta(ahead)
    phone.record_symptoms(today - timedelta(1))
    phone.record_test("pcr", True, today)
    assert "You tested positive today" in " ".join(phone.advice().reasons)
    risk = phone.risk()
    assert max(risk.exposure) == risk.updated.date() == today
    with pytest.raises(ValueError, match=f"future: today is {today}"):
        phone.record_symptoms(today + timedelta(1))


def test_a_mistake_in_a_zone_or_a_status_is_named(town):
    with pytest.raises(ValueError, match="'Mars/Olympus'"):
        town.phone(timezone="Mars/Olympus")
    with pytest.raises(ValueError, match="one of still_ill"):
        town.phone().record_status("fine")
    with pytest.raises(ValueError, match="future"):
        town.phone().record_past_infection(date(2200, 1, 1))


def test_a_past_infection_counts_for_the_owner_alone(town):
    recent, old, never = (town.phone() for _ in range(3))
    recent.record_past_infection(town.now - 30 * DAY)
    old.record_past_infection(town.now - 400 * DAY)
    town.sync(recent, old, never)
    assert recent.risk().infected > 0.99
    assert old.risk().infected == never.risk().infected


def test_a_log_moves_to_a_new_phone_and_counts_once(tmp_path):
    with world() as town:
        old, housemate = town.phone(tmp_path / "old.db"), town.phone(contribute=False)
        old.groups.start("home")
        housemate.groups.join("home", old.groups.invite("home"))
        town.sync(old, housemate)
        warned(town, reader=housemate, case=old)
        town.sync(old, housemate, times=2)
        entries, risk = old.entries(), old.risk()
        old.move_to(tmp_path / "new.db")
        for call in (old.sync, old.broadcast, old.risk, lambda: old.move_to(tmp_path / "x.db")):
            with pytest.raises(PhoneError, match="moved to another phone"):
                call()
        assert not old.entries()

        new = town.phone(tmp_path / "new.db")
        assert (new.entries(), new.risk()) == (entries, risk)
        assert new.groups.members()["home"][0] == 1
        town.next_day()
        town.service.run_round()
        new.record_test("pcr", False)
        town.sync(new)
        assert town.service.pooled() == sent(new)
        assert town.service.pooled().tally("phones") == 1
        assert new.withdraw().withdrawn
        assert not town.service.pooled()


def test_a_move_overwrites_nothing(town, tmp_path):
    town.phone(tmp_path / "taken.db").close()
    phone = town.phone()
    onset = phone.record_symptoms()
    with pytest.raises(PhoneError, match="already holds"):
        phone.move_to(tmp_path / "taken.db")
    assert phone.entries() == [onset]
