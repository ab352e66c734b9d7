"""A fingerprint of what a study says, whatever its files look like."""

import hashlib
import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epipool.records import NO_HOUSEHOLD, Study

_BLANK = np.iinfo(np.int64).min


def content_digest(study: Study) -> str:
    """Equal for studies with the same people, tests and contacts, to the second, in any order."""
    people, tests = study.people, study.tests
    ids = [re.sub(r"^(\d+)\.0$", r"\1", name) for name in people.ids]  # as pandas saves numbers
    rank = np.empty(len(ids), np.int64)
    rank[sorted(range(len(rank)), key=ids.__getitem__)] = np.arange(len(rank))
    origin = study.origin.toordinal() if study.origin else 0
    kinds = {name: code for code, name in enumerate(sorted(set(tests.kind)))}

    def seconds(days: NDArray[np.float64]) -> NDArray[np.int64]:
        whole = np.rint(np.nan_to_num(days) * 86400).astype(np.int64) + origin * 86400
        return np.where(np.isnan(days), _BLANK, whole)

    windows = seconds(np.hstack([people.exposure, people.onset, people.followed]))
    kind = np.array([kinds[name] for name in tests.kind], np.int64)
    tables: list[list[NDArray[Any]]] = [
        [rank, *windows.T, people.infected, people.index_case],
        [rank[tests.person], seconds(tests.time), kind, tests.positive],
    ]
    if people.household is not None and people.household_size is not None:
        # A household goes by its first member, whatever the file calls it.
        first = np.full(people.household.max() + 2, len(rank))
        np.minimum.at(first, people.household, rank)
        first[NO_HOUSEHOLD] = NO_HOUSEHOLD
        tables[0] += [first[people.household], people.household_size]
    if people.count is not None:
        tables[0].append(people.count)
    if people.infector_exposure is not None and people.infector_onset is not None:
        tables[0] += list(seconds(np.hstack([people.infector_exposure, people.infector_onset])).T)
    if contacts := study.contacts:
        pair = np.sort([rank[contacts.a], rank[contacts.b]], axis=0)
        weight = contacts.weight.astype(np.float32).view(np.int32)
        tables.append([*pair, seconds(contacts.time), weight, contacts.known])

    sizes = [len(columns[0]) for columns in tables]
    digest = hashlib.sha256(json.dumps([sorted(ids), list(kinds), sizes]).encode())
    for columns in tables:
        order = np.lexsort(columns)
        for column in columns:
            digest.update(column[order].astype("<i8").tobytes())
    return digest.hexdigest()[:16]
