"""Cells and mailboxes, with real phones and a real server."""

import json
import lzma
import re
import tracemalloc

import numpy as np
import pytest

from epipool.cli import main
from epipool.replay.diary import diary_of
from epipool.replay.town import PhoneTown
from epipool.simulation import Disease, Town, simulate_outbreak
from epipool_client import HttpTransport
from epipool_client.contacts.cells import MOST_CELL_DAYS
from epipool_client.formats.daily_keys import broadcast_at, day_of, transmit_power_of
from epipool_client.log.state import Posting
from epipool_client.network.transport import Reply
from epipool_models.errors import FormatError
from epipool_models.protocol import slices
from epipool_models.protocol.key_batch import Entry, decode_batch
from epipool_models.protocol.slices import Slice
from epipool_server.store import names
from epipool_server.store.redis.calls import command
from tests.phone.helpers import fall_ill, state
from tests.support.world import HOUR, world


class Watched:
    """A transport that notes what is read, and can answer in a cache's place."""

    def __init__(self, town):
        self.http, self.paths, self.answer = HttpTransport(town.service.url), [], lambda _: None

    def __call__(self, method, path, body, headers):
        self.paths.append(path.partition("?")[0])
        return self.answer(path) or self.http(method, path, body, headers)

    @property
    def slices(self):
        return {path.rpartition("/")[2] for path in self.paths if "/slices/" in path}

    @property
    def read_whole(self):
        return any(re.fullmatch(r"/v1/keys/\d+", path) for path in self.paths)


def in_cell(town, cell, **options):
    phone = town.phone(contribute=False, **options)
    phone.set_cell(cell)
    return phone


def warn(town, *cases):
    town.next_day()
    for case in cases:
        fall_ill(case)
    town.sync(*cases)


def test_a_phone_reads_only_what_it_heard_and_misses_no_boundary_or_journey():
    with world() as town:
        watched = Watched(town)
        reader, day = in_cell(town, 1, server=watched), day_of(town.now)
        across, traveller, cellless, far, other = (in_cell(town, c) for c in (2, 3, None, 9, 9))
        town.meet(far, other, 8)
        town.meet(traveller, far, 8)
        traveller.set_cell(0)
        for case in (across, traveller, cellless):
            town.meet(reader, case, 8)
        traveller.set_cell(4)
        traveller.broadcast()
        town.next_day()
        town.meet(across, other, 8)  # a day of cell 2 on which the reader heard nothing
        warn(town, across, traveller, cellless, far)
        assert town.sync(reader)[0].contacts_heard == 3
        assert watched.slices == {"common", f"c2d{day}", f"c0d{day}"}
        assert not watched.read_whole


def test_a_phone_with_no_cell_broadcasts_and_reads_as_ever():
    with world() as town:
        watched = Watched(town)
        reader, case = in_cell(town, None, server=watched), in_cell(town, 65_535)
        key = (plain := reader.broadcast(8)) and state(reader).identity.keys[day_of(town.now)]
        assert plain == broadcast_at(key, town.now, 8)
        celled = broadcast_at(key, town.now, 8, 300)
        assert transmit_power_of(key, celled[:16], celled[16:]) == 8
        town.meet(reader, case, 8)
        warn(town, case)
        assert town.sync(reader)[0].contacts_heard == 1
        assert not any(re.search("index|slices", path) for path in watched.paths)


@pytest.mark.parametrize("cells_only", [False, True])
def test_a_sighting_with_no_metadata_is_still_matched(cells_only):
    with world(cells_only=cells_only) as town:
        reader, case = in_cell(town, 1), in_cell(town, 1 if cells_only else 2)
        reader.record_sighting(case.broadcast()[:16], 7200, 50)
        case.record_sighting(reader.broadcast(), 7200, 50)
        warn(town, case)
        assert town.sync(reader)[0].contacts_heard == 1
        problems = in_cell(town, None).sync().problems
        assert any("only by cell" in problem for problem in problems) == cells_only


@pytest.mark.parametrize("cell", [None, 1])
def test_mail_leaves_the_board(cell):
    with world(mailbox_bits=12) as town:
        case, partner, housemate = (in_cell(town, cell) for _ in range(3))
        town.pair(case, partner)
        case.groups.start("home")
        housemate.groups.join("home", case.groups.invite("home"))
        town.sync(case, partner, housemate)
        for other in (partner, housemate):
            town.meet(case, other, 8)
        warn(town, case)
        town.sync(partner, housemate)
        assert min(partner.risk().infected, housemate.risk().infected) > 0.15
        board = town.service.store.board
        assert not any(
            decode_batch(board.batch(n).body).entries for n in range(1, board.span()[1] + 1)
        )


def test_partners_from_before_mailboxes_find_that_both_have_them():
    with world() as town:
        a, b = in_cell(town, 1), in_cell(town, 2)
        town.pair(a, b)
        state(a).mail.partners["b"].has_mailbox = state(b).mail.partners["a"].has_mailbox = False
        assert town.sync(a, b, a)[-1].letters_read == 1
        assert state(a).mail.partners["b"].has_mailbox
        assert state(b).mail.partners["a"].has_mailbox


def refusal(status, code):
    return Reply(status, {}, json.dumps({"error": {"code": code, "message": ""}}).encode())


@pytest.mark.parametrize("trick", ["missing", "expired", "skipped", "swapped", "unsigned"])
def test_a_withheld_slice_shows_and_is_read_later(trick):
    with world() as town:
        watched = Watched(town)
        reader, case = in_cell(town, 1, server=watched), in_cell(town, 2)
        town.meet(reader, case, 8)
        town.sync(reader)
        warn(town, case)

        def answer(path):
            if trick == "skipped" and path == "/v1/keys":
                return Reply(200, {}, b'{"first": 2, "last": 1}')
            if "/slices/" not in path:
                return None
            return {
                "missing": refusal(404, "not_found"),
                "expired": refusal(410, "expired"),
                "swapped": watched.http("GET", path.replace("/c2", "/c3"), b"", {}),
                "unsigned": Reply(200, {}, Slice(1, path.split("/")[-1][:8], 1, []).encode()),
            }.get(trick)

        watched.answer = answer
        assert "reading the board" in reader.sync().problems[0]
        watched.answer = lambda _: None
        assert town.sync(reader)[0].contacts_heard == 1


def test_a_beacon_that_names_every_cell_costs_a_bounded_download():
    with world() as town:
        watched = Watched(town)
        reader, case, day = in_cell(town, 1, server=watched), in_cell(town, 2), day_of(town.now)
        for cell in range(100, 400):
            reader.record_sighting(broadcast_at(town.rng.bytes(16), town.now, 0, cell), 600, 50)
        town.meet(reader, case, 8)
        warn(town, case)
        town.post({town.rng.bytes(16): Posting(day, bytes(256), 0, (c,)) for c in range(100, 400)})
        town.service.seal_keys()
        (report,) = town.sync(reader)
        assert (report.contacts_heard, report.cell_days_dropped) == (1, 301 - MOST_CELL_DAYS)
        assert len(watched.slices - {f"c1d{day}"}) == MOST_CELL_DAYS


def test_a_slice_cannot_unpack_beyond_its_stated_size():
    header = Slice(1, "m1", 1, [Entry(bytes(16), 0, bytes(256))]).encode()[: slices._SLICE.size]
    bomb = header + lzma.compress(bytes(20_000_000), lzma.FORMAT_RAW, filters=slices._FILTERS)
    tracemalloc.start()
    with pytest.raises(FormatError, match="276 bytes that it states"):
        Slice.decode(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3_000_000
    with pytest.raises(FormatError, match="16,384 entries"):
        Slice.decode(header[:-3] + b"\xff\xff\0")


def test_a_crowded_cell_comes_in_parts(monkeypatch):
    monkeypatch.setattr(slices, "MOST_ENTRIES", 2)
    with world() as town:
        watched = Watched(town)
        reader, cases = in_cell(town, 1, server=watched), [in_cell(town, 2) for _ in range(5)]
        for case in cases:
            town.meet(reader, case, 8)
            fall_ill(case)
        town.next_day()
        assert all(case.sync().keys_published for case in cases)
        town.service.seal_keys()
        assert town.sync(reader)[0].contacts_heard == 5
        assert len(watched.slices) == 3


def test_a_batch_from_before_slices_is_read_whole():
    with world() as town:
        reader, case = in_cell(town, 1), in_cell(town, None)
        town.meet(reader, case, 8)
        warn(town, case)
        store = town.service.store
        store.redis.write(command("HDEL", names.batch(1), "index", "load"))
        store.board.slices.drop(1)
        assert town.sync(reader)[0].contacts_heard == 1


def test_the_operator_sees_each_cells_load_and_slices_expire(capsys, monkeypatch):
    with world() as town:
        day, service = day_of(town.now) - 1, town.service
        cells = [(5,), (5, 6), (5,)]
        town.post({town.rng.bytes(16): Posting(day, bytes(256), 0, each) for each in cells})
        service.seal_keys()
        monkeypatch.setenv("EPIPOOL_OPERATOR_SECRET", service.settings.operator_secret)
        assert main(["admin", "cells", "--url", service.url, "--json"]) == 0
        load = json.loads(capsys.readouterr().out)["today"]
        served = HttpTransport(service.url)("GET", "/v1/keys/1/slices/c5", b"", {})
        assert (load["5"], load["6"]["entries"]) == ({"entries": 3, "bytes": len(served.body)}, 1)
        assert main(["admin", "cells", "--url", service.url]) == 0
        town.next_day(15)
        service.expire()
        assert not [key for key in service.store.redis.keys(names.PREFIX) if "slices" in key]


@pytest.mark.parametrize("cell", [-1, 65_536, 1.5, "7", True])
def test_a_bad_cell_is_refused(cell):
    with world() as town, pytest.raises(ValueError, match="a cell is a whole number"):
        town.phone().set_cell(cell)


def test_a_town_with_cells_and_commuters_hears_all_that_one_board_gives(compiled):
    def lived(cells):
        rng = np.random.default_rng(0)
        study = simulate_outbreak(Disease(seeding=0.25), Town(24, 7), rng).study
        with (
            world(mailbox_bits=cells) as stage,
            PhoneTown(diary_of(study, rng), stage.service, 0, cells) as town,
        ):
            for day in range(7):
                town.live(day)
                assert not town.sync()
            heard = [state(phone).mail.heard for phone in town._phones.values()]
            return heard, town.risks(), stage.service.store.board.load(day_of(stage.now + HOUR))

    (heard, risks, _), (heard_in_cells, risks_in_cells, load) = lived(0), lived(3)
    assert sum(len(keys) for by_day in heard for keys in by_day.values()) > 10
    assert heard_in_cells == heard
    assert risks_in_cells == pytest.approx(risks, abs=1e-9)
    assert len(load.keys() - {"mail", "common"}) > 1
