"""Faults that deployed exposure notification systems had."""

from datetime import UTC, datetime, timedelta, timezone

import pytest

from epipool_client.log.state import Posting
from tests.phone.helpers import DAY, HOUR, Line, at, fall_ill, state, warned
from tests.support.world import world


def test_days_are_utc_days_whatever_the_time_zone(town):
    phone, today = town.phone(), int(town.now // DAY)
    late_last_night = datetime.fromtimestamp(today * DAY - HOUR, UTC)
    for hours in (-12, 0, 14):
        local = late_last_night.astimezone(timezone(timedelta(hours=hours)))
        assert phone.record_test("pcr", False, local).day == today - 1
        assert phone.record_sighting(bytes(16), 60, 50, local).day == today - 1


def test_a_key_is_not_published_while_it_could_be_replayed(town):
    line = Line(town)
    _, case = warned(town, case=town.phone(server=line))
    town.service.clock.advance(seconds=-10 * HOUR - 1)
    town.sync(case)
    assert not line.uploaded()
    town.service.clock.advance(seconds=1)
    assert town.sync(case)[0].keys_published == 1


def test_one_bad_key_does_not_fail_the_upload(town):
    reader, case = town.phone(), town.phone()
    town.meet(case, town.phone(), 4)
    day = int(town.now // DAY)
    town.next_day()
    warned(town, 8, reader, case)
    town.post({state(case).identity.keys[day]: Posting(day, bytes(256), 0)})
    report = case.sync()
    assert report.problems == ["a key was refused: only the key's first publisher may revise it"]
    assert report.keys_published == 1
    town.service.seal_keys()
    town.sync(reader, case)
    assert reader.risk().infected > 0.15


def test_two_keys_for_one_day_are_both_published_and_read(town):
    reader, cases = town.phone(), [town.phone(), town.phone()]
    for case in cases:
        town.meet(reader, case, 4)
        fall_ill(case)
    town.next_day()
    assert [case.sync().keys_published for case in cases] == [1, 1]
    town.service.seal_keys()
    assert town.sync(reader)[0].contacts_heard == 2
    assert [each.inward > 0.1 for each in reader.risk().transmissions] == [True, True]


def test_an_unchanged_revision_is_accepted_when_sent_again(town):
    line = Line(town)
    reader, case = warned(town, case=town.phone(server=line))
    line.lose_reply = at("/v1/keys")
    assert case.sync().problems
    town.service.seal_keys()
    line.lose_reply = at("nothing")
    assert town.sync(case)[0].keys_published == 1
    first, second = line.uploaded()
    assert first == second
    assert town.sync(reader)[0].contacts_heard == 1


def test_a_missing_day_shifts_nothing(town):
    case, readers = town.phone(), [town.phone() for _ in range(3)]
    gapless, twins = town.phone(), [town.phone() for _ in range(3)]
    for day in range(8):
        if day in (0, 4, 7):
            town.meet(case, readers[(day + 1) // 4], 8)
            town.meet(gapless, twins[(day + 1) // 4], 8)
        gapless.broadcast()
        town.next_day()
    for phone in (case, gapless):
        phone.record_symptoms(town.now - 4 * DAY)
        phone.record_test("pcr", True, town.now - 3 * DAY)
    town.sync(case, gapless, *readers, *twins)
    found, expected = ([p.risk().transmissions[0].inward for p in g] for g in (readers, twins))
    assert found == pytest.approx(expected)
    assert found[0] < found[2] < found[1]  # most infectious at onset, on day 4


def test_a_batch_processed_twice_changes_nothing(town):
    reader, case = warned(town)
    town.sync(case, reader, times=2)
    risk = reader.risk()
    state(reader).mail.last_batch = 0
    assert town.sync(reader)[0].contacts_heard
    assert reader.risk() == risk


def test_an_empty_board_and_an_empty_outbox_end_the_sync():
    with world() as town:
        line = Line(town)
        phone = town.phone(server=line)
        phone.record_sighting(bytes(16), 60, 50)
        town.sync(phone)
        assert [path for _, path, _ in line.requests if "keys" in path] == ["/v1/keys"]
        town.service.seal_keys()
        line.requests.clear()
        town.sync(phone, times=2)
        paths = [path for _, path, _ in line.requests if "keys" in path]
        assert paths == ["/v1/keys", f"/v1/keys/1?pool={town.service.store.pool_id}", "/v1/keys"]
        assert not line.uploaded()
