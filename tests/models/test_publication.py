import json

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from epipool_models import FormatError
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout, Span

LAYOUT = Layout(incubation_steps=4, shedding=Span(-1, 2), tests=(("pcr", Span(0, 2)),))
VALUES = np.full(LAYOUT.value_count, 0.25)
DOCUMENT = json.loads(Publication(LAYOUT, VALUES, VALUES, "00").encode())
PLACES = [(name,) for name in DOCUMENT] + [
    (name, inner) for name, part in DOCUMENT.items() if isinstance(part, dict) for inner in part
]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=5,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.sampled_from(PLACES), JSON)
@example(("threshold",), float("nan"))
@example(("regions", "default"), {"multiple": -1})
def test_a_publication_with_any_member_replaced_is_refused_or_sound(place, value):
    document = json.loads(json.dumps(DOCUMENT))
    (document[place[0]] if place[1:] else document)[place[-1]] = value
    try:
        publication = Publication.decode(json.dumps(document).encode())
    except FormatError:
        return
    numbers = [*publication.mean, *publication.expansion, *publication.regions.values()]
    numbers += [publication.threshold, publication.quiet_multiple]
    assert np.all(np.isfinite(numbers))
    assert min(numbers) >= 0
