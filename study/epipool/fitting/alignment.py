"""Households that never meet, moved in time so that they all start together."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from epipool.records import NO_HOUSEHOLD, Study


def clusters_of(study: Study) -> NDArray[np.int64]:
    """A number for each person, shared by all whom contacts or a household join to them."""
    people, contacts = study.people, study.contacts
    assert contacts is not None
    count, a, b = len(people.ids), contacts.a, contacts.b
    if people.household is not None:
        housed = np.flatnonzero(people.household != NO_HOUSEHOLD)
        a, b = np.append(a, housed), np.append(b, count + people.household[housed])
    size = int(max(count, b.max(initial=0) + 1))
    links = sparse.coo_array((np.ones(len(a)), (a, b)), (size, size))
    return np.asarray(csgraph.connected_components(links, directed=False)[1][:count], np.int64)


def aligned(study: Study) -> Study:
    """Each cluster is moved by whole days, so that its first date falls on the study's first."""
    people, tests, contacts, cluster = study.people, study.tests, study.contacts, clusters_of(study)
    assert contacts is not None
    first = np.full(cluster.max() + 1, np.nan)
    np.fmin.at(first, cluster, np.fmin(people.followed[:, 0], np.fmin(*people.onset.T)))
    np.fmin.at(first, cluster[tests.person], tests.time)
    np.fmin.at(first, cluster[contacts.a], contacts.time)
    # With nothing else dated, a cluster is taken to be followed for as long as is usual.
    last = np.full(len(first), np.nan)
    np.fmax.at(last, cluster, np.fmax(people.followed[:, 1], people.exposure[:, 1]))
    lengths = (last - first)[np.isfinite(last - first)]
    first = np.floor(
        np.where(np.isnan(first), last - np.median(lengths if len(lengths) else 1), first)
    )
    shift = np.nan_to_num(first - np.fmin.reduce(first))[cluster]
    windows = {n: getattr(people, n) - shift[:, None] for n in ("exposure", "onset", "followed")}
    return replace(
        study,
        people=replace(people, **windows),
        tests=replace(tests, time=tests.time - shift[tests.person]),
        contacts=replace(contacts, time=contacts.time - shift[contacts.a]),
    )
