import hmac
import json
import math
import struct
import subprocess
import sys

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given, settings
from hypothesis import strategies as st

from epipool_client.formats import daily_keys, letters
from epipool_client.formats.daily_keys import DAY_SECONDS, Matcher
from epipool_client.formats.letters import Letter, PairDay
from epipool_client.formats.payload import Payload, check_fits
from epipool_models import FormatError

KEY, DAY = bytes(range(16)), 20_000
rng = np.random.default_rng(0)


def test_keys_match_the_published_vectors(real_data):
    vectors = json.loads((real_data / "gaen" / "vectors.json").read_text())
    key, day = bytes.fromhex(vectors["tek"]), vectors["interval_number"] // 144
    assert daily_keys.derive(key, b"EN-RPIK").hex() == vectors["rpik"]
    assert daily_keys.derive(key, b"EN-AEMK").hex() == vectors["aemk"]
    metadata = bytes.fromhex(vectors["metadata"])
    assert [
        {
            "interval_number": number,
            "rpi": identifier.hex(),
            "aem": daily_keys.crypt_metadata(key, identifier, metadata).hex(),
        }
        for number, identifier in enumerate(daily_keys.identifiers(key, day), day * 144)
    ] == vectors["intervals"]


def test_keys_follow_the_specification_step_by_step():
    def subkey(info):
        return hmac.digest(hmac.digest(bytes(32), KEY, "sha256"), info + b"\1", "sha256")[:16]

    def aes(key, block):
        return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(block)

    for interval in (0, 77, 143):
        number = (DAY * 144 + interval).to_bytes(4, "little")
        identifier = aes(subkey(b"EN-RPIK"), b"EN-RPI" + bytes(6) + number)
        assert daily_keys.identifier_at(KEY, DAY * DAY_SECONDS + interval * 600 + 599) == identifier
        stream = aes(subkey(b"EN-AEMK"), identifier)
        assert daily_keys.crypt_metadata(KEY, identifier, bytes(4)) == stream[:4]


@pytest.mark.parametrize("interval", [0, 70, 143])
@pytest.mark.parametrize(
    ("late", "matches"), [(-7201, False), (-7200, True), (0, True), (7799, True), (7800, False)]
)
def test_matching_allows_two_hours_of_drift_each_way(interval, late, matches):
    begins = DAY * DAY_SECONDS + interval * 600
    sightings = [(rng.bytes(16), begins), (daily_keys.identifier_at(KEY, begins), begins + late)]
    board = [(rng.bytes(16), DAY), (KEY, DAY + 1), (KEY, DAY)]
    assert list(Matcher(sightings).matches(board)) == [(2, 1)] * matches


def test_matching_finds_keys_anywhere_in_a_long_batch():
    board = [(rng.bytes(16), DAY) for _ in range(2100)]
    places, noon = [0, 1023, 1024, 2099], (DAY + 0.5) * DAY_SECONDS
    matcher = Matcher((daily_keys.identifier_at(board[place][0], noon), noon) for place in places)
    assert list(matcher.matches(board)) == [(place, n) for n, place in enumerate(places)]


def test_a_key_is_public_from_two_hours_after_its_day():
    two_o_clock = (DAY + 1) * DAY_SECONDS + 7200
    assert [daily_keys.last_public_day(two_o_clock + step) for step in (-1, 0)] == [DAY - 1, DAY]


@pytest.mark.parametrize(("lags", "types"), [(1, 2), (24, 4), (48, 4), (96, 2)])
def test_a_payload_keeps_each_number_to_a_few_percent(lags, types):
    infectious = np.exp(rng.uniform(-25, 0, lags * types + 1))
    infectious[0] = 0
    infectious /= infectious.sum()
    data = Payload(infectious, types, 1234.5, 0.0321, 3, 70_000, 99).encode()
    found = Payload.decode(data)
    assert len(data) == 256
    np.testing.assert_allclose(found.infectious, infectious, rtol=1 / 32)
    assert found.day_ratio == pytest.approx(1234.5, rel=1 / 127)
    assert found.day_hazard == pytest.approx(0.0321, rel=1 / 511)
    assert (found.types, found.age, found.round, found.last_batch) == (types, 3, 70_000 % 2**16, 99)


def test_a_payload_hides_differences_that_inference_does_not_need():
    a, b = (Payload(np.array([x, 0.25, 0.5]), 2, 2 * x, x, 1, 0, 0) for x in (0.25, 0.25001))
    assert a.encode() == b.encode()


def test_a_payload_of_other_types_is_converted():
    two = Payload(np.array([0.1, 0.2, 0.7]), 2, 1, 0, 1, 0, 0)
    np.testing.assert_allclose(two.row(4), [0.08, 0.02, 0.16, 0.04, 0.7])
    np.testing.assert_allclose(Payload(two.row(4), 4, 1, 0, 1, 0, 0).row(2), two.infectious)


def test_a_curve_too_long_for_a_payload_is_refused():
    with pytest.raises(ValueError, match=r"at most 48 days .* has 49"):
        check_fits(49, 4)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.sampled_from([b"", b"\1", b"\1\4\x18", b"\1\2\1"]), st.binary(min_size=256, max_size=256))
def test_any_bytes_are_a_sound_payload_or_are_refused(start, rest):
    try:
        payload = Payload.decode((start + rest)[:256])
    except FormatError:
        return
    assert payload.infectious.sum() == pytest.approx(1)
    assert payload.infectious[-1] > 0
    assert math.isfinite(payload.day_ratio + payload.day_hazard)


def letter(**changes):
    days = [PairDay(0.5**n, 1.0 + n, (0.25 * n,) * 12) for n in range(1, 16)]
    return Letter(**{"day": DAY, "revision": 2, "keys": {DAY + 8: KEY}, "days": days} | changes)


def test_a_letter_is_three_chunks_that_only_its_reader_can_open():
    chunks = letters.seal(b"ours", letter().encode(), rng.bytes)
    assert [len(chunk) for chunk in chunks] == [256] * 3
    assert Letter.decode(letters.unseal(b"ours", chunks)) == letter()
    other = letters.seal(b"ours", letter(revision=3).encode(), rng.bytes)
    for secret, pieces in ((b"theirs", chunks), (b"ours", [*chunks[:2], other[2]])):
        with pytest.raises(FormatError, match="damaged"):
            letters.unseal(secret, pieces)


def test_mailboxes_differ_by_day_chunk_and_direction():
    found = [
        letters.addresses(secret, day, letters.size(15))
        for secret in (b"a", b"b")
        for day in (DAY, DAY + 1)
    ]
    assert len({address for addresses in found for address in addresses}) == 12


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.integers(0, 730), st.binary(max_size=40), st.booleans())
def test_any_bytes_are_a_sound_letter_or_are_refused(at, patch, cut_short):
    data = letter().encode()
    try:
        found = Letter.decode(data[:at] + patch + data[at + len(patch) :] * (not cut_short))
    except FormatError:
        return
    assert len(found.days) == 15
    for day in found.days:
        assert 0 <= day.forward < 1
        assert 0 < day.backward < math.inf
        assert math.isfinite(sum(day.gradients))


def test_a_letter_with_unsound_numbers_is_refused():
    data = letter().encode()
    with pytest.raises(FormatError, match="not finite"):
        Letter.decode(data.replace(struct.pack("<f", 0.5), struct.pack("<f", math.nan)))
    with pytest.raises(FormatError, match="version"):
        Letter.decode(b"\2" + data[1:])


def test_importing_the_phone_loads_nothing_heavy():
    script = "import sys, epipool_client; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numpy" in loaded
    assert not {"pymc", "pytensor", "scipy", "numba", "flask", "redis", "pandas"} & set(loaded)
