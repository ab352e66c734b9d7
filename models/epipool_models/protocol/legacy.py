"""The names of the numbers in the formats that carried none. These lists never change."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from epipool_models.errors import FormatError
from epipool_models.quadratic.daily import DAILY
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema

# The last version of messages, sums and stored posteriors that went by position.
LAST_VERSION = 2

_SHARED = (
    "incubation",
    "asymptomatic_share",
    "background_rate",
    "seeding",
    "earlier_rate",
    "false_onset_rate",
    "shedding_hazard",
    "asymptomatic_ratio",
    "top_fifth_share",
)
_BLOCKS = {1: _SHARED, 2: ("unseen_reproduction", *_SHARED)}
_FIRST_TALLIES = (
    "phones",
    "infections",
    "looped_infections",
    "contact_weight",
    "unmatched_weight",
    "quiet_assumed",
    "quiet_believed",
)
_ROUTES = ("home_infections", "known_infections", "stranger_infections", "unseen_infections")
TALLIES = {1: _FIRST_TALLIES, 2: (*_FIRST_TALLIES, *_ROUTES)}


@lru_cache(maxsize=32)
def schema(layout: Layout, version: int) -> Schema:
    """Of a message of that version for this layout."""
    names, sizes = list(_BLOCKS[version]), dict(layout.schema.blocks)
    for kind in layout.test_kinds:
        names += [f"sensitivity.{kind}", f"false_positive_rate.{kind}"]
    return Schema(TALLIES[version], tuple((name, sizes[name]) for name in names))


def earlier_schemas(layout: Layout, version: int) -> list[Schema]:
    """All that a pool's data of that version can have, since a layout grew only at its end."""
    tallies, blocks = schema(layout, version)
    return [Schema(tallies, blocks[:count]) for count in range(len(blocks), -1, -1)]


def schema_of_size(layout: Layout, dimension: int) -> Schema:
    """Of an array of version 2 with that many coordinates."""
    for each in earlier_schemas(layout, LAST_VERSION):
        if each.dimension == dimension:
            return each
    raise FormatError(f"{dimension} coordinates are not those of this pool's layout")


def likelihood(
    layout: Layout, version: int, flat: NDArray[np.int64], first_day: int = 0, days: int = 0
) -> Likelihood:
    """From terms of that version, for `layout` or one that it has grown from."""
    for each in earlier_schemas(layout, version):
        if each.term_count + days * len(DAILY) == len(flat):
            return Likelihood.from_flat(each, flat, first_day, days)
    raise FormatError(f"{len(flat)} terms with {days} days are not those of this pool's layout")
