import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epipool_models import FormatError
from epipool_models.families.model import DEFAULT_LAYOUT
from epipool_models.protocol import legacy
from epipool_models.protocol.message import (
    LARGEST_TERM,
    Message,
    message_size,
    sendable,
    within_range,
)
from epipool_models.quadratic.daily import Daily
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood

LAYOUT = DEFAULT_LAYOUT
SMALLER = Layout(tests=LAYOUT.tests[:1])


def expansion(rng, dimension=LAYOUT.dimension):
    factor = rng.standard_normal((dimension, dimension))
    return rng.random(dimension), rng.normal(), rng.standard_normal(dimension), -factor @ factor.T


NOTHING = Likelihood.zero().placed(LAYOUT.schema)


def encoded(likelihood, layout=LAYOUT):
    return Message(bytes(16), 20_000, layout, likelihood).encode()


def test_a_message_with_two_kinds_of_test_fits_in_19_kb():
    assert len(LAYOUT.tests) == 2
    assert len(encoded(NOTHING)) == message_size(LAYOUT)
    assert message_size(LAYOUT, days=100) <= 19_000


def test_the_integers_hold_the_taylor_series():
    rng = np.random.default_rng(0)
    point, value, gradient, hessian = expansion(rng)
    offset = rng.normal(0, 0.1, LAYOUT.dimension)
    likelihood = Likelihood.expanded(LAYOUT.schema, point, value, gradient, hessian, phones=1)
    second_derivative = offset @ hessian @ offset
    assert likelihood(point + offset) == pytest.approx(
        value + gradient @ offset + second_derivative / 2, abs=1e-4
    )
    assert likelihood.extrapolation(point + offset) == pytest.approx(-second_derivative, abs=1e-4)
    assert likelihood.tally("phones") == 1


def test_millions_of_tiny_terms_do_not_round_away():
    size = LAYOUT.dimension
    tiny = Likelihood.expanded(
        LAYOUT.schema, np.ones(size), 0, np.full(size, 1e-4), -1e-4 * np.eye(size)
    )
    pool = Likelihood(LAYOUT.schema, tiny.terms.astype(object) * 50_000_000)
    assert pool.linear - pool.precision @ np.ones(size) == pytest.approx(5000, rel=3e-3)


def test_order_does_not_matter_and_a_withdrawal_leaves_nothing():
    rng = np.random.default_rng(1)
    a, b, c = (Likelihood.expanded(LAYOUT.schema, *expansion(rng)) for _ in range(3))
    assert np.array_equal((a + b + c).terms, (c + a + b).terms)
    assert np.array_equal((a + b + (c - b) - c).terms, a.terms)


def test_every_term_in_range_survives_the_wire():
    terms = np.random.default_rng(2).integers(-LARGEST_TERM, LARGEST_TERM, LAYOUT.schema.term_count)
    terms[:4] = LARGEST_TERM, -LARGEST_TERM, -1, 0
    assert np.array_equal(
        Message.decode(encoded(Likelihood(LAYOUT.schema, terms)), LAYOUT).change.terms, terms
    )


def test_a_message_from_before_a_new_kind_of_test_means_the_same():
    rng = np.random.default_rng(3)
    older = Likelihood.expanded(SMALLER.schema, *expansion(rng, SMALLER.dimension))
    point = rng.random(LAYOUT.dimension)
    decoded = Message.decode(encoded(older, SMALLER), LAYOUT).change.placed(LAYOUT.schema)
    assert decoded(point) == pytest.approx(older(point[: SMALLER.dimension]))


def test_an_extreme_likelihood_is_tempered_and_never_wraps():
    point, value, gradient, hessian = expansion(np.random.default_rng(4))
    extreme = Likelihood.expanded(LAYOUT.schema, point, value, gradient, hessian * 1e5, phones=1)
    with pytest.raises(ValueError, match="beyond"):
        encoded(extreme)
    tempered = within_range(extreme)
    assert tempered.tally("phones") == 1
    assert Message.decode(encoded(tempered + tempered), LAYOUT).change == tempered + tempered


def test_a_likelihood_that_is_not_finite_is_refused():
    point, value, gradient, hessian = expansion(np.random.default_rng(5))
    gradient[3] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        Likelihood.expanded(LAYOUT.schema, point, value, gradient, hessian)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[:-1], "wrong size"),
        (lambda data: data + b"\0", "wrong size"),
        (lambda data: data[:10], "wrong size"),
        (lambda data: data[:3] + b"\x09" + data[4:], "wrong version"),
        (lambda data: data[:4] + bytes(8) + data[12:], "wrong model"),
        (lambda data: b"{" + data[1:], "not an epipool message"),
    ],
)
def test_a_bad_message_names_its_cause(spoil, cause):
    with pytest.raises(FormatError, match=cause):
        Message.decode(spoil(encoded(NOTHING)), LAYOUT)


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(0, message_size(LAYOUT)), st.binary(max_size=40))
def test_any_bytes_are_refused_or_read_back_unchanged(at, patch):
    data = encoded(NOTHING)
    data = data[:at] + patch + data[at + len(patch) :]
    try:
        message = Message.decode(data, LAYOUT)
    except FormatError:
        return
    if message.change.terms.min() >= -LARGEST_TERM:
        assert Message.decode(message.encode(), LAYOUT) == message
        assert message.encode()[-7000:] == data[-7000:]


def test_version_1_carries_all_but_the_unseen_route_and_the_dates():
    terms = np.arange(1, len(NOTHING.terms) + 1)
    change = Likelihood(LAYOUT.schema, terms, Daily.of(19_990, np.ones((3, 3))))
    old, new = (
        Message.decode(Message(bytes(16), 20_000, LAYOUT, change, version).encode(), LAYOUT).change
        for version in (1, 3)
    )
    assert new == change
    assert old == sendable(change, legacy.schema(LAYOUT, 1), 1)
    old, kept = old.placed(LAYOUT.schema), LAYOUT.coordinates_of(dict(old.schema.blocks))
    assert (old.precision == change.precision * np.outer(kept, kept)).all()
    assert not any([old.precision[0].any(), old.daily, old.tally("unseen_infections")])
    assert message_size(LAYOUT, version=1) == 7762
