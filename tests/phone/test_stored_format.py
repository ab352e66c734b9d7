"""Every later release must open this file. Running this module writes a new version's."""

import sqlite3
from contextlib import closing
from shutil import copyfile

import pytest

from epipool_client import Phone, Status
from epipool_client.log import storage
from tests.phone.helpers import DAY, FIXTURE, fall_ill, sent, state
from tests.support.world import FIRST_DAY, world


def opened(path):
    return Phone(path, "http://127.0.0.1", bytes(32), clock=lambda: (FIRST_DAY + 17.5) * DAY)


def test_a_file_of_version_1_is_whole_after_it_is_saved_again(tmp_path):
    path = copyfile(FIXTURE, tmp_path / "phone.db")
    with opened(path) as phone:
        phone.set_region("north")
        before, risk = state(phone), phone.risk()
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (storage.VERSION,)
    with opened(path) as phone:
        assert (state(phone), phone.risk()) == (before, risk)


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_a_file_of_each_version_opens(version, tmp_path):
    path = copyfile(FIXTURE.with_name(f"phone-v{version}.sqlite"), tmp_path / "phone.db")
    with opened(path) as phone:
        assert [type(entry).__name__ for entry in phone.entries()[-2:]] == ["Onset", "Test"]
        assert phone.partners() == ["Sam"]
        assert state(phone).memory.carried
        risk = phone.risk()
        assert risk.infected > 0.99
        assert max(each.inward for each in risk.transmissions if not each.partner) > 0.9
        assert sent(phone).tally("phones") == 1
        if version > 1:
            assert phone.groups.members() == {"team": (1, (), 0), "home": (0, ("Kim",), 0)}
            assert sent(phone).daily.tally("exposed").sum() > 0.99
            assert any(getattr(entry, "who", None) == "Kim" for entry in phone.entries())
        assert (version > 4) == any(isinstance(entry, Status) for entry in phone.entries())
        # A stranger who has expired, the case, the partner, and Kim from a week before the start.
        at_home = (version > 1) * 0.25 * (7 + 18)
        assert sent(phone).tally("contact_weight") == pytest.approx(1 + 8 + 12 * 0.5 + at_home)


def write_fixture():
    path = FIXTURE.with_name(f"phone-v{storage.VERSION}.sqlite")
    path.unlink(missing_ok=True)
    with world() as town:
        phone, partner, case = town.phone(path), town.phone(), town.phone()
        town.pair(phone, partner, ("Sam", "Alex"))
        colleague = town.phone()
        phone.groups.start("team", home=False)
        colleague.groups.join("team", phone.groups.invite("team"))
        phone.groups.start("home")
        phone.groups.add_housemate("home", "Kim", daily_weight=0.25)
        phone.record_sighting(bytes(16), 900, 50)
        for day in range(17):
            if day < 12:
                town.meet(phone, partner, 0.5)
            if day == 12:
                town.meet(phone, case, 8)
                fall_ill(case)
            if day % 8 == 0:
                town.sync(case, partner, colleague, phone)
                town.service.run_round()
            town.next_day()
        phone.record_test("pcr", False, who="Kim")
        phone.record_status("recovered", who="Kim")
        fall_ill(phone)
        town.sync(phone)
    path.with_name(path.name + "-journal").unlink(missing_ok=True)


if __name__ == "__main__":
    write_fixture()
