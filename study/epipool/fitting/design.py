"""A study's covariates as the design matrix of a regression."""

from typing import NamedTuple

import numpy as np

from epipool.errors import InputError
from epipool.records import Study
from epipool.tables.selection import in_order
from epipool_models.curves import Floats

PER_UNIT = "per_unit"


class Design(NamedTuple):
    """Each column of `matrix` is centred, and scaled so that its coefficient is standard normal.

    terms: each column's covariate and value.
    scales: what takes a coefficient to the logarithm of that term's effect.
    references: each category's first value, against which the others are measured.
    reference_case: the row of a case with those values, and with every number at its mean.
    """

    matrix: Floats
    terms: list[tuple[str, str]]
    scales: Floats
    references: dict[str, str]
    reference_case: Floats

    @classmethod
    def of(cls, study: Study) -> "Design":
        """Raises InputError if the effects cannot be told apart."""
        values, counts = study.people.covariates, study.people.counts
        assert values is not None
        columns, terms, references = [], [], {}
        for name, own in zip(study.covariates, values.T, strict=True):
            if len({*own}) < 2:
                raise InputError(f"--covariate {name!r}: every case that is used has {own[0]!r}")
            if isinstance(own[0], str):
                references[name], *others = in_order(own)
                columns += [own == value for value in others]
                terms += [(name, value) for value in others]
            else:
                columns.append(own)
                terms.append((name, PER_UNIT))
        matrix = np.array(columns, float).T
        means = np.average(matrix, 0, counts)
        spreads = np.sqrt(np.average((matrix - means) ** 2, 0, counts))
        for count in range(2, len(terms) + 1):
            if np.linalg.matrix_rank(((matrix - means) / spreads)[:, :count], 1e-8) < count:
                raise InputError(
                    f"--covariate {terms[count - 1][0]!r} follows from the other covariates, so "
                    "their effects cannot be told apart; leave one out"
                )
        # Two SDs of a number count as one change of category (Gelman 2008).
        is_category = np.array([name in references for name, _ in terms])
        scales = np.where(is_category, 1, 1 / (2 * spreads))
        return cls((matrix - means) * scales, terms, scales, references, -means * is_category)
