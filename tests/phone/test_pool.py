"""What the pool holds of a phone, through everything that can go wrong."""

import os
import time
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from epipool_client import Phone, PhoneError, Sighting
from epipool_client.pool import ledger
from epipool_client.pool.publication import HeldPublication
from epipool_models.families.model import DEFAULT_LAYOUT, DEFAULT_TEST_SPAN, Model
from epipool_models.protocol.signing import SIGNATURE_HEADER, Signed, sign
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.effort import DRAFT, FULL
from tests.phone.helpers import DAY, HOUR, Line, at, fall_ill, sent, state, warned
from tests.support.world import KnownDisease, world


def held(phones):
    return sum(map(sent, phones), Likelihood.zero())


def share(phone):
    return ledger.share(state(phone).account, phone._device.held.publication)


def test_refreshes_add_up_to_one_message_and_a_withdrawal_leaves_no_trace(town, tmp_path):
    before = town.service.pooled()
    daily, once = town.phone(tmp_path / "phone.db"), town.phone()
    for day in range(3):
        for phone in (daily, once):
            seen = phone.record_sighting(bytes([day + 65]) * 16, 600, 50)
            phone.record_test("antigen", day == 2)
        town.sync(daily)
        town.next_day()
    town.sync(daily, once)
    assert town.service.pooled() - before == held([daily, once])
    assert sent(daily).tally("phones") == 1
    assert sent(daily).tally("contact_weight") == pytest.approx(2)
    np.testing.assert_allclose(sent(daily).terms, sent(once).terms, rtol=2e-3, atol=2000)

    assert b"Q0NDQ0ND" in (tmp_path / "phone.db").read_bytes()  # the last identifier, in base64
    assert daily.withdraw().withdrawn
    assert once.withdraw().withdrawn
    assert town.service.pooled() == before
    assert not any(b"Q0NDQ0ND" in file.read_bytes() for file in tmp_path.iterdir())
    with pytest.raises(PhoneError, match="withdrawn"):
        daily.correct(seen)


def test_a_withdrawal_made_offline_finishes_later(town):
    before, line = town.service.pooled(), Line(town)
    phone = town.phone(server=line)
    line.lose_reply = at("/v1/messages")
    phone.sync()
    line.offline()
    assert not phone.withdraw().withdrawn
    line.offline(False)
    line.lose_reply = at("nothing")
    assert town.sync(phone)[0].withdrawn
    assert town.service.pooled() == before


def test_a_phone_that_does_not_contribute_is_still_warned(town):
    before = town.service.pooled()
    reader, case = warned(town, 8, town.phone(contribute=False), town.phone(contribute=False))
    town.sync(case, reader)
    assert reader.risk().infected > 0.15
    assert town.service.pooled() == before


def test_the_share_divided_out_is_what_the_publication_holds(town):
    phone = town.phone()
    fall_ill(phone)
    town.sync(phone)
    first = sent(phone)
    assert not share(phone)
    town.service.run_round()
    town.next_day()
    town.sync(phone)
    assert share(phone) == first != sent(phone)


def test_risk_uses_the_curves_without_the_phones_own_evidence():
    with world(refitter=KnownDisease(scatter=0.15)) as town:
        phone = town.phone()
        fall_ill(phone)
        town.sync(phone)
        town.service.run_round()
        town.sync(phone)
        # The mean stays put, so taking out a true onset must leave a lower rate of infection.
        assert phone._counsel().graph.shared.curves.background_rate < 0.97 * 5e-4
        assert phone._device.held.shared.curves.background_rate == 5e-4


@pytest.mark.parametrize("lost", ["lose_request", "lose_reply"])
def test_a_lost_request_or_reply_counts_once(town, lost):
    before, line = town.service.pooled(), Line(town)
    phone = town.phone(server=line)
    setattr(line, lost, at("/v1/messages"))
    assert phone.sync().problems
    setattr(line, lost, at("nothing"))
    town.service.run_round()
    town.next_day(3)
    town.sync(phone)
    assert town.service.pooled() - before == sent(phone)
    assert sent(phone).tally("phones") == 1


@pytest.mark.parametrize(("lost", "counted"), [("lose_request", 0), ("lose_reply", 1)])
def test_a_message_that_the_server_may_have_forgotten_never_counts_twice(town, lost, counted):
    before, line = town.service.pooled(), Line(town)
    phone = town.phone(server=line)
    setattr(line, lost, at("/v1/messages"))
    phone.sync()
    setattr(line, lost, at("nothing"))
    town.next_day(17)
    town.service.expire()
    town.sync(phone)
    assert state(phone).account.doubtful
    assert (town.service.pooled() - before).tally("phones") == counted
    assert (town.service.pooled() - before == sent(phone)) == counted


def test_a_phone_that_was_merely_offline_has_nothing_in_doubt(town):
    before, line = town.service.pooled(), Line(town)
    phone = town.phone(server=line)
    town.sync(phone)
    line.offline()
    town.next_day()
    phone.sync()
    town.next_day(30)
    town.service.expire()
    line.offline(False)
    town.sync(phone)
    assert town.service.pooled() - before == sent(phone)
    assert not state(phone).account.doubtful


def test_an_inadmissible_message_is_dropped_and_the_rest_follows(town, monkeypatch):
    before, line = town.service.pooled(), Line(town)
    phone, whole = town.phone(server=line), town.phone()
    refusal = b'{"error": {"code": "inadmissible", "message": "too large"}}'
    http = line.http
    line.http = lambda method, path, *rest: (
        http("GET", "/v1/keys", b"", {})._replace(status=422, body=refusal)
        if path == "/v1/messages"
        else http(method, path, *rest)
    )
    assert "too large" in phone.sync().problems[0]
    assert state(phone).account.pending is None
    line.http = http
    with monkeypatch.context() as patch:
        patch.setattr(HeldPublication, "admissible", lambda self, change: change.tempered(0.5))
        town.sync(phone)
    town.service.run_round()
    town.sync(phone, whole)
    assert sent(phone) == sent(whole)
    assert town.service.pooled() - before == held([phone, whole])


def test_after_a_void_phones_send_again_by_themselves():
    with world() as town:
        phones = warned(town)
        for _ in range(3):
            town.sync(*phones)
            town.service.run_round()
            town.next_day()
        town.sync(phones[0])
        town.service.void(2)
        town.sync(*phones)
        assert town.service.pooled() == held(phones)
        assert held(phones).tally("infections") > 1

        # The first round can be voided however old it is, when its receipts have been merged.
        for _ in range(4):
            town.next_day(20)
            town.service.run_round()
            town.sync(*phones)
        assert len(state(phones[0]).account.receipts) <= 4
        town.service.void(1)
        town.sync(*phones)
        assert town.service.pooled() == held(phones)
        assert held(phones).tally("phones") == 2


def test_a_new_pool_gets_everything_once_and_the_old_one_is_refused():
    with world() as old, world() as new:
        line = Line(old)
        phone = old.phone(server=line)
        fall_ill(phone)
        for _ in range(2):
            old.sync(phone)
            old.next_day(20)
        new.service.clock.set(old.now)

        def sign_as_old(path, reply):
            kind = {"posterior": Signed.PUBLICATION, "time": Signed.TIME}.get(path.split("/")[2])
            if reply.status != 200 or not kind:
                return reply
            signature = sign(old.service.store.private_key, kind, reply.body)
            return reply._replace(headers={SIGNATURE_HEADER: signature})

        line.http, line.alter = Line(new).http, sign_as_old
        old.sync(phone)
        assert new.service.pooled() == sent(phone)
        assert sent(phone).tally("phones") == 1
        assert sent(phone).tally("infections") == pytest.approx(1, abs=0.02)
        line.http = Line(old).http
        assert "has since replaced" in phone.sync().problems[0]


def test_an_unknown_kind_of_test_is_pooled_once_the_model_gains_it():
    with world() as town:
        phone, untested = town.phone(), town.phone()
        phone.record_test("Saliva", True)
        town.sync(phone, untested)
        assert (phone.risk().generic_kinds, phone.risk().ignored_kinds) == (("Saliva",), ())
        assert phone.risk().infected > 10 * untested.risk().infected
        before = sent(phone)
        assert before == sent(untested)
        untested.withdraw()
        tests = (*DEFAULT_LAYOUT.tests, ("saliva", DEFAULT_TEST_SPAN))
        town.service.set_model(Model(replace(DEFAULT_LAYOUT, tests=tests)))
        town.service.run_round()
        town.sync(phone)
        assert phone.risk().generic_kinds == ()
        assert sent(phone).tally("infections") > 10 * before.tally("infections")
        assert town.service.pooled() == sent(phone)
        assert phone.withdraw().withdrawn
        assert not town.service.pooled()


def test_tokens_pay_for_messages_and_keys():
    with world(tokens=True) as town:
        line = Line(town)
        reader, case = warned(town, case=town.phone(server=line))
        assert "call enrol()" in case.sync().problems[0]
        with pytest.raises(PhoneError, match="unknown, used or expired"):
            case.enrol("wrong")
        for phone, code in zip((reader, case), town.service.enrolment_codes(2), strict=True):
            phone.enrol(code)
        line.lose_reply = at("/v1/messages")
        for _ in range(3):  # more retries than there are tokens
            case.sync()
        line.lose_reply = at("nothing")
        town.service.seal_keys()
        town.sync(case, reader)
        assert reader.risk().infected > 0.1
        town.service.run_round()
        assert "no token is left" in case.sync().problems[0]
        assert state(case).account.pending is None
        town.next_day()
        town.sync(case)
        assert town.service.pooled() == held([reader, case])


def test_the_tallies_describe_the_quiet_keys(town):
    phone = town.phone()
    phone.broadcast()
    phone.record_sighting(bytes(16), 1800, 50)
    town.next_day()
    town.sync(phone)
    assumed, believed = (sent(phone).tally(name) for name in ("quiet_assumed", "quiet_believed"))
    assert 0 < assumed < believed < 3 * assumed  # a new phone's past was unwatched
    fall_ill(phone)
    town.next_day()
    town.sync(phone)
    assert sent(phone).tally("quiet_assumed") == sent(phone).tally("quiet_believed") == 0


class Killed(BaseException):
    pass


class Mayhem:
    """Kills the phone at its `fatal`th step: before or after any request or save."""

    def __init__(self, town, path, rng):
        self.town, self.path, self.rng, self.http = town, path, rng, Line(town).http
        self.fatal, self.steps, self.shift, self.fault_rate, self.replies = None, 0, 0.0, 0.0, {}
        self.start()

    def start(self):
        town = self.town
        self.phone = Phone(self.path, self, town.service.signing_key, clock=self.clock)
        storage = self.phone._device.storage
        save = storage.save

        def risky_save(*arguments):
            self.step()
            save(*arguments)
            self.step()

        storage.save = risky_save

    def clock(self):
        return self.town.now + self.shift

    def step(self):
        self.steps += 1
        if self.steps == self.fatal:
            raise Killed

    def fault(self):
        return self.rng.random() < self.fault_rate

    def __call__(self, method, path, body, headers):
        self.step()
        if self.fault():
            raise OSError("the request was lost")
        for _ in range(1 + self.fault()):
            reply = self.http(method, path, body, headers)
        self.step()
        if self.fault():
            raise OSError("the reply was lost")
        if method == "GET":
            route = path.rstrip("0123456789")
            reply, self.replies[route] = (
                self.replies.get(route, reply) if self.fault() else reply,
                reply,
            )
        return reply

    def sync(self, fatal=None):
        """Whether the phone lived."""
        self.fatal, self.steps = fatal, 0
        try:
            self.report = self.phone.sync()
        except Killed:
            self.phone.close()
            self.start()
            return False
        finally:
            self.fatal = None
        return True


@pytest.fixture
def time_zones():
    def change(name):
        os.environ["TZ"] = name
        time.tzset()

    before = os.environ.get("TZ")
    yield change
    change(before or "")
    if before is None:
        del os.environ["TZ"]
        time.tzset()


def test_the_pool_is_what_phones_believe_after_kills_losses_and_wrong_clocks(
    town, tmp_path, time_zones
):
    rng, before = np.random.default_rng(5), town.service.pooled()
    victims = [Mayhem(town, tmp_path / f"{number}.db", rng) for number in range(2)]
    first = victims[0]

    def new_day(ill):
        town.meet(victims[0].phone, victims[1].phone, 4)
        town.next_day()
        # Ill one day and mistaken the next, so that there are always keys to revise.
        if signs := [entry for entry in ill.phone.entries() if not isinstance(entry, Sighting)]:
            for entry in signs:
                ill.phone.delete(entry)
        else:
            fall_ill(ill.phone)
        town.service.seal_keys()
        town.service.run_round()

    # Every step of a whole sync in turn, each time with a new day's work to do.
    for fatal in count(1):
        new_day(first)
        if first.sync(fatal):
            break
        assert first.sync()
        assert town.service.pooled() - before == sent(first.phone)
    assert first.report.messages_sent == 1
    assert first.report.keys_published

    for _ in range(10):
        new_day(victims[rng.integers(2)])
        for victim in victims:
            time_zones(rng.choice(["AAA-14", "BBB+12", "CCC-5:45"]))
            victim.shift = rng.choice([0, HOUR, -3 * HOUR, DAY, -DAY, 6 * DAY, -400 * DAY])
            victim.fault_rate = 0.15
            victim.sync(rng.integers(1, 30))
            victim.shift = victim.fault_rate = 0.0
    new_day(first)
    for victim in victims:
        victim.sync()
        assert all("the clock was out" in each for each in victim.report.problems)
    phones = [victim.phone for victim in victims]
    assert town.service.pooled() - before == held(phones)
    assert held(phones).tally("phones") == 2
    assert all(phone.withdraw().withdrawn for phone in phones)
    assert town.service.pooled() == before
    for phone in phones:
        phone.close()


def test_phones_learn_through_a_real_refit(refitter):
    with world(refitter=refitter) as town:
        prior = town.service.store.rounds.publication(0).report["summary"]["incubation.median"]
        # Twelve people meet a case once, and fall ill nine to eleven days later.
        source, phones = town.phone(), [town.phone() for _ in range(12)]
        fall_ill(source)
        for phone in phones:
            town.meet(source, phone, 8)
        town.next_day(12)
        for number, phone in enumerate(phones):
            phone.record_symptoms(town.now - (1 + number % 3) * DAY)
            phone.record_test("pcr", True)
        for seed in range(3):
            town.sync(source, *phones)
            refitter.effort = FULL if seed == 2 else DRAFT
            outcome = town.service.run_round(seed)
            assert outcome.published, outcome.reason
        learnt = outcome.publication.report["summary"]["incubation.median"]
        assert town.service.pooled() == held([source, *phones])
        assert prior["mean"] < 7.5
        assert learnt["lower"] < 10 < learnt["upper"]
        assert learnt["sd"] < prior["sd"] / 2
        town.sync(phones[0])
        assert phones[0].risk().round == 3
        assert phones[0].risk().transmissions[0].inward > 0.7
