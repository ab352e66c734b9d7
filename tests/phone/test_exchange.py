"""The exchange of payloads out of step, against the same exchange in memory."""

import numpy as np
import pytest

from epipool.errors import InputError
from epipool.scenarios.infer import infer
from epipool.scenarios.scenario import Scenario, read_scenario
from epipool.scenarios.wire import _DAY_ZERO, _Town, infer_by_wire
from epipool_client.beliefs.local_graph import build_graph
from epipool_client.beliefs.own_log import InferenceContext
from epipool_client.contacts import partners, strangers
from epipool_client.log.state import Sighting
from epipool_models.protocol.key_batch import decode_batch
from tests.inference.test_cases import CASES

SCENARIOS = {path.stem: read_scenario(path) for path in CASES}


def read_through(town, phone, last):
    for data in town.board[phone.mail.last_batch : last]:
        batch = decode_batch(data)
        strangers.read(phone, batch, town.shared)
        partners.read(phone.mail, batch, len(town.days))
        phone.mail.last_batch = batch.number
    return build_graph(phone, town.shared, InferenceContext(town.days[-1]))


def two_people(a_onset, b_onset):
    people = [
        {"id": name, "onsets": [day], "tests": [{"day": day, "kind": "pcr", "positive": True}]}
        for name, day in (("a", a_onset), ("b", b_onset))
    ]
    contacts = [{"day": a_onset, "a": "a", "b": "b", "weight": 2}]
    changes = {"people": people, "contacts": contacts, "known_pairs": []}
    return Scenario.model_validate(SCENARIOS["couple-known"].model_dump() | changes)


def test_what_a_reader_takes_from_a_key_does_not_depend_on_what_its_publisher_had_read():
    """With no third phone, a's message to b is the same whichever of b's payloads a has read."""
    town = _Town(two_people(4, 7))
    a, b = town.phones.values()
    messages, payloads = [], set()
    for lag in (0, 0, 1, 2, 0):
        town.write(a, read_through(town, a, len(town.board) - lag))
        payloads.add(a.mail.published[_DAY_ZERO + 4][-1].payload)
        graph = town.read(b)
        messages.append((graph.inbox.forward.item(), graph.inbox.backward.item()))
        town.write(b, graph)
    assert len(payloads) > 1
    np.testing.assert_allclose(messages, [messages[0]] * 5, rtol=0.03)


def test_a_reader_does_not_divide_out_what_the_publisher_had_not_read():
    town = _Town(two_people(4, 7))
    a, b = town.phones.values()
    town.write(b, town.read(b))
    unaware = read_through(town, a, 0)
    town.write(a, unaware)
    # What a would tell b if b's key did not exist: b's strong message must not come out of it.
    row = unaware.beliefs.infectious[0, [4]]
    expected = town.shared.forward(row, unaware.inbox.backward, unaware.weights)
    assert town.read(a).inbox.backward.item() > 20
    assert town.read(b).inbox.forward == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", ["common-source-strangers", "tree-3-strangers", "tree-1-known"])
def test_phones_that_read_late_and_in_any_order_reach_the_same_beliefs(name):
    town, rng = _Town(SCENARIOS[name]), np.random.default_rng(1)
    phones = list(town.phones.values())
    for _ in range(12):
        for row in rng.permutation(len(phones)):
            last = max(len(town.board) - rng.integers(len(phones)), 0)
            town.write(phones[row], read_through(town, phones[row], last))
    for person, expected in infer(SCENARIOS[name])["people"].items():
        exposure = town.read(town.phones[person]).beliefs.exposure[0]
        np.testing.assert_allclose(exposure, expected["exposure_day"], atol=0.01)


@pytest.mark.parametrize("ratio", [0.25, 0.5, 2, 4])
def test_phones_that_measure_different_weights_err_by_at_most_that_ratio(ratio):
    def odds(a_weight, b_weight):
        town = _Town(two_people(4, 7))
        for phone, weight in zip(town.phones.values(), (a_weight, b_weight), strict=True):
            (seen,) = phone.sightings
            phone.entries[seen.id] = Sighting(seen.id, seen.time, seen.identifier, weight)
        graph = town.settle()["b"]
        return graph.inbox.forward.item(), graph.inbox.backward.item()

    error = np.abs(np.log(np.divide(odds(2 * ratio, 2), odds(2, 2))))
    assert np.all(error <= abs(np.log(ratio)))


def test_a_curve_too_long_for_the_wire_is_the_users_mistake():
    document = SCENARIOS["one-meeting"].model_dump()
    document["model"]["shedding"]["symptomatic"] = [0.01] * 97
    with pytest.raises(InputError, match=r"model\.shedding: .* at most 96 days"):
        infer_by_wire(Scenario.model_validate(document))
