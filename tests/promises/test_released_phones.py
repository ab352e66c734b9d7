"""Released phones and their files, with today's server and phones.

Running this module records the latest release's traffic, which stands in for a missing history.
"""

import base64
import gzip
import json
import re
import tempfile
from pathlib import Path

import pytest

from epipool_client import HttpTransport
from tests.phone.helpers import DAY, fall_ill, sent
from tests.support.released import RELEASES, PhoneProcess, recorded, unpack
from tests.support.world import world

TRAFFIC = "traffic-v{}.json.gz"


def old_phone(released, town, path=None):
    service = town.service
    private = {"helper_key": service.helper_key} if service.helper_key else {}
    return PhoneProcess(released, path, service.url, service.signing_key, service.clock, **private)


def sync(town, *phones):
    for phone in phones:
        report = phone.sync()
        assert (report["problems"] if isinstance(report, dict) else report.problems) == []
        town.service.seal_keys()


def pair(old, new):
    offer, pairing = old.pair("New"), new.pair("Old")
    assert pairing.accept(offer) == old.accept(pairing.offer)
    old.finish(pairing.challenge())
    pairing.finish(old.challenge())


@pytest.mark.parametrize("cell", [None, 7])
@pytest.mark.parametrize("paired", [False, True])
def test_a_released_phone_warns_todays_and_is_warned_by_it(released, paired, cell):
    with (
        world(tokens=True) as town,
        old_phone(released, town) as old_case,
        old_phone(released, town) as old_reader,
    ):
        new_case, new_reader = town.phone(), town.phone()
        new_case.set_cell(cell), new_reader.set_cell(cell)
        phones = old_case, new_case, old_reader, new_reader
        for phone, code in zip(phones, town.service.enrolment_codes(4), strict=True):
            phone.enrol(code)
        for old, new in ((old_case, new_reader), (old_reader, new_case)):
            if paired:
                pair(old, new)
            town.meet(old, new, 8)
        town.next_day()
        fall_ill(old_case), fall_ill(new_case)
        sync(town, *phones)
        assert old_reader.risk()["infected"] > 0.15
        assert new_reader.risk().infected == pytest.approx(old_reader.risk()["infected"], abs=0.01)
        assert old_reader.advice()["isolate_in"] is not None
        assert town.service.pooled().tally("phones") == 4
        assert old_case.withdraw()["withdrawn"]
        assert town.service.pooled().tally("phones") == 3


def test_a_released_phone_shares_a_household_with_todays(released, release):
    if release == RELEASES[0]:
        pytest.skip("the first release had no groups")
    with world() as town, old_phone(released, town) as old:
        new = town.phone()
        new.groups.start("home")
        old.join("home", new.groups.invite("home"))
        for _ in range(3):
            town.meet(old, new, 8)
            town.next_day()
            sync(town, old, new, old)
        before = new.risk().infected
        town.next_day()
        fall_ill(old)
        sync(town, old, new)
        assert new.risk().infected > before + 0.15
        assert town.service.pooled().tally("home_infections") > 0.1


def test_a_released_phone_reports_to_a_private_pool(released, release):
    if release == RELEASES[0]:
        pytest.skip("the first release had no private pool")
    with world(private=True, min_batch=2) as town, old_phone(released, town) as old:
        town.next_day()
        fall_ill(old)
        sync(town, old, well := town.phone())
        both = old.risk()["infected"] + well.risk().infected
        assert town.service.run_round().new_messages == 2
        assert town.service.pooled().tally("infections") == pytest.approx(both, abs=0.05)


def test_a_file_that_the_released_phone_wrote_opens_whole_and_goes_on(released, tmp_path):
    path = tmp_path / "phone.db"
    with world() as town:
        partner, case = town.phone(contribute=False), town.phone(contribute=False)
        with old_phone(released, town, path) as old:
            pair(old, partner)
            old.set_region("harbour")
            for day in range(0, 18, 3):
                town.meet(old, partner, 1)
                if day in (0, 12):  # one meeting expires
                    town.meet(old, case, 8)
                if day == 12:
                    fall_ill(case)
                sync(town, case, partner, old)
                town.service.run_round()
                town.next_day(3)
            fall_ill(old)
            sync(town, old)
            entries, risk = old.entries(), old.risk()

        new = town.phone(path)
        for entry, before in zip(new.entries(), entries, strict=True):
            assert before.items() <= vars(entry).items()
        assert new.partners() == ["New"]
        assert new._device.state.whereabouts.region == "harbour"
        assert new.risk().exposure == pytest.approx(risk["exposure"], abs=1e-3)
        inward = [each["inward"] for each in risk["transmissions"]]
        assert [each.inward for each in new.risk().transmissions] == pytest.approx(inward, abs=1e-3)
        assert sent(new) == town.service.pooled()
        town.next_day()
        town.sync(new, partner)
        assert partner.risk().infected > 0.03
        assert new.withdraw().withdrawn
        assert not town.service.pooled()


def test_a_released_phones_recorded_requests_are_answered_as_they_were(release):
    recording = json.loads(gzip.decompress(recorded(TRAFFIC, release).read_bytes()))
    with world() as town:
        http, reader = HttpTransport(town.service.url), town.phone(contribute=False)
        reader.record_sighting(base64.b64decode(recording["broadcast"]), 7200, 50)
        town.service.seal_keys()
        for now, method, route, body, headers, status, members in recording["requests"]:
            town.service.clock.set(now)
            route = re.sub(r"(?<=pool=)\w+", town.service.store.pool_id, route)
            reply = http(method, route, base64.b64decode(body), headers)
            assert (route, reply.status) == (route, status)
            assert not members or set(members) <= json.loads(reply.body).keys()
        town.service.seal_keys()
        assert town.sync(reader)[0].contacts_heard == 1
        assert reader.risk().infected > 0.15
        assert town.service.pooled().tally("infections") == pytest.approx(1, abs=0.01)


def record_traffic(released, path):
    def members(reply):
        return sorted(json.loads(reply)) if reply.startswith(b"{") else []

    with world() as town, old_phone(released, town) as old:
        broadcast = old.broadcast()
        town.meet(old, town.phone(), 8)
        town.service.seal_keys()
        town.service.clock.advance(seconds=DAY)
        fall_ill(old)
        sync(town, old)
        requests = [
            [now, method, route, base64.b64encode(body).decode(), headers, status, members(reply)]
            for now, method, route, body, headers, (status, _, reply) in old.requests()
        ]
    recording = {"broadcast": base64.b64encode(broadcast).decode(), "requests": requests}
    path.write_bytes(gzip.compress(json.dumps(recording).encode(), mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        if not unpack(Path(folder), RELEASES[-1]):
            raise SystemExit("the git history lacks the release")
        record_traffic(Path(folder), recorded(TRAFFIC, RELEASES[-1]))
