"""A later release adds a block in the middle of the layout, and nothing stored changes meaning."""

from dataclasses import replace

import numpy as np
import pytest

from epipool_client.pool import ledger
from epipool_models import FormatError, Publication, quantities
from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
from epipool_models.families.model_file import format_model
from epipool_models.prior import probability
from epipool_models.private.projection import Projection
from epipool_models.protocol import legacy
from epipool_models.protocol.message import Message
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema
from epipool_server.private.epochs import next_projection
from epipool_server.private.released import Held
from epipool_server.refit import Posterior, Refitter
from epipool_server.refit.effort import LAPLACE
from epipool_server.settings import Settings
from epipool_server.sums import Sums

NEW = quantities.Quantity(
    name="masks.worn", label="Masks worn", prior=probability(0.1, 0.6), absent=0.25, summarised=True
)


def layout_now():
    return Layout(tests=(("pcr", DEFAULT_TEST_SPAN),))


@pytest.fixture
def upgrade(monkeypatch):
    def add_the_block():
        table = quantities.QUANTITIES
        monkeypatch.setattr(quantities, "QUANTITIES", (*table[:3], NEW, *table[3:]))
        assert list(layout_now().blocks).index(NEW.name) == 3
        return layout_now()

    return add_the_block


def evidence(layout, schema):
    """A likelihood in the blocks of `schema`, with every term different."""
    rng, size = np.random.default_rng(0), schema.dimension
    root, point = rng.normal(0, 1, (size, size)), layout.schema.moved(typical(layout), schema)
    return Likelihood.expanded(schema, point, -3, rng.normal(0, 1, size), -root @ root.T, phones=1)


def typical(layout):
    return layout.coordinates(Refitter().prepare(Model(layout)).prior.values[0])


def as_message(version):
    def store(likelihood, layout):
        data = Message(bytes(16), 20_000, layout, likelihood, version).encode()
        return lambda later: Message.decode(data, later).change

    return store


def as_sums(likelihood, _):
    data = Sums.of([likelihood]).encode()
    return lambda later: Sums.decode(data, later).likelihood


def in_the_ledger(likelihood, _):
    data = ledger.pack(likelihood)
    return lambda _: ledger.total([data])


@pytest.mark.parametrize(
    ("store", "version"),
    [*((as_message(v), v) for v in (1, 2, 3)), (as_sums, 3), (in_the_ledger, 3)],
)
def test_stored_terms_give_the_same_likelihood_at_the_same_disease(store, version, upgrade):
    before = layout_now()
    schema = legacy.schema(before, version) if version < 3 else before.schema
    likelihood = evidence(before, schema)
    diseases = before.split(Refitter().prepare(Model(before)).prior.values[:5])
    expected = likelihood(before.schema.moved(before.coordinates(before.join(diseases)), schema))
    read = store(likelihood, before)

    after = upgrade()
    values = after.join(diseases | {NEW.name: np.linspace(0.1, 0.9, 5)[:, None]})
    placed = read(after).placed(after.schema)
    assert placed(after.coordinates(values)) == pytest.approx(expected)
    assert placed.tally("phones") == 1


def test_a_stored_round_keeps_its_draws_and_the_pool_goes_on_to_the_same_posterior(upgrade):
    before = layout_now()
    pooled = evidence(before, before.schema)
    old = Refitter(LAPLACE).refit(Model(before), pooled, None, 0)
    again = Refitter().refit(Model(before), pooled, old.publication, 0).publication
    body, record = old.publication.encode(), before.split(old.values)
    published = before.split(old.publication.read_draws(old.draws))

    after = upgrade()
    publication = Publication.decode(body)
    assert not publication.accepted.holds(after.schema)
    for then, now in (
        (published, publication.read_draws(old.draws)),
        (record, Posterior.decode(old.record).draws.values),
    ):
        assert now == pytest.approx(after.join(then), rel=1e-5, abs=1e-11)

    model = Model.from_json(old.publication.report["model"])
    assert "[masks]\nworn = [0.1, 0.6]" in format_model(model.to_json())
    new = Refitter().refit(model, pooled, publication, 0)
    summary = new.publication.report["summary"]
    assert summary.pop(NEW.name)["prior_only"]
    for key, row in again.report["summary"].items():
        assert summary[key]["mean"] == pytest.approx(row["mean"], abs=0.15 * row["sd"] + 1e-9)
    draws = Publication.decode(new.publication.encode()).read_draws(new.draws)
    assert np.quantile(after.split(draws)[NEW.name], [0.025, 0.975]) == pytest.approx(
        [0.1, 0.6], abs=0.04
    )


def test_an_open_epoch_measures_the_same_and_a_new_one_keeps_released_phones_rows(upgrade):
    def opened(layout):
        prior = Refitter().refit(Model(layout), Likelihood.zero(), None, 0)
        settings = Settings(private=True)
        made = next_projection(Model(layout), prior.publication, prior.values, settings, 0, Held())
        return made, prior.publication.expansion

    before = layout_now()
    (old, expansion), likelihood = opened(before), evidence(before, before.schema)
    expected, parts = old.measured(likelihood, before, expansion), before.split(expansion)

    after = upgrade()
    read = Projection.from_json(old.to_json(), after)
    assert read.measured(likelihood, after, after.join(parts)) == pytest.approx(expected)

    new = opened(after)[0]
    assert new.axes[new.schema.slices()[NEW.name]].any()
    document = {k: v for k, v in new.to_json().items() if k != "schema" and "later" not in k}
    as_released = Projection.from_json(document, after)
    assert as_released.name == new.name
    assert as_released.schema.blocks == legacy.schema(after, 2).blocks
    assert (as_released.axes == new.schema.moved(new.axes.T, as_released.schema).T).all()


@pytest.mark.parametrize("block", [(NEW.name, 1), ("incubation", 13)])
def test_a_message_with_a_block_that_the_pool_lacks_is_refused(block):
    layout, schema = layout_now(), Schema(blocks=(block,))
    change = replace(Likelihood.zero().placed(schema), terms=np.ones(schema.term_count, int))
    with pytest.raises(FormatError, match="a block that the pool lacks"):
        Message.decode(Message(bytes(16), 20_000, layout, change).encode(), layout)
