"""Each period's evidence as a Gaussian term for the random walk, with the error that it carries.

A term is a precision, with a last column for the gradient at the walk's centre.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from epipool_models.curves import Floats
from epipool_server.refit.periods import Evidence

# The pooled curvature falls this far short of finite differences (`python -m validation
# curvature`), so a quadratic misplaces a mode by this share of its distance from the expansion.
QUADRATIC_ERROR = 0.25
# Infections over which a curvature is averaged. Anything from here up gave much the same.
_STEADY_CURVATURE = 1500
_RIDGE = 0.01  # of the prior's precision, for directions that no evidence reaches


def stepped(term: Floats, variances: Floats) -> Floats:
    """What a term says of the same curves one step away."""
    if not len(at := np.flatnonzero(variances)):
        return term
    inner = term[np.ix_(at, at)] + np.diag(1 / variances[at])
    return np.asarray(term - term[:, at] @ np.linalg.solve(inner, term[at]))


def _blurred(term: Floats, errors: Floats) -> Floats:
    """The same, for a standard normal step along each column of `errors`."""
    reach = term[:, :-1] @ errors
    inner = errors.T @ reach + np.eye(errors.shape[1])
    return np.asarray(term - reach @ np.linalg.solve(inner, errors.T @ term))


def _power(matrix: Floats, power: float) -> Floats:
    """Of a symmetric matrix, with its eigenvalues' signs dropped."""
    sizes, directions = np.linalg.eigh(matrix)
    return np.asarray(directions * np.abs(sizes) ** power @ directions.T)


class Terms:
    """Along the `axes`, from the `centre`. `latest` is where each period was last expanded."""

    def __init__(self, periods: Sequence[Evidence], centre: Floats, axes: Floats) -> None:
        self.dual, self._prior = np.linalg.pinv(axes), np.eye(axes.shape[1])
        first = [each.point if each.first_point is None else each.first_point for each in periods]
        self._first = (np.array(first) - centre) @ self.dual.T
        self.latest = (np.array([each.point for each in periods]) - centre) @ self.dual.T
        sums = [each.likelihood for each in periods]
        self._curvatures = np.array([axes.T @ each.precision @ axes for each in sums])
        self._gradients = [
            axes.T @ (e.linear - e.precision @ p.point) for e, p in zip(sums, periods, strict=True)
        ]
        self._infections = np.maximum([each.tally("infections") for each in sums], 1.0)
        # Independent records have exact curvatures, and are very nearly quadratic.
        self._exact = not any(each.tally("contact_weight") > 0 for each in sums)

    def _term(self, at: int, precision: Floats) -> Floats:
        return np.column_stack([precision, self._gradients[at] + precision @ self.latest[at]])

    def for_estimates(self) -> list[Floats]:
        """A difference of curvatures can be indefinite, and is turned down as a whole pool's is.

        That adds precision, so the periods' are then scaled to add up to the whole pool's.
        """
        own = [_power(each, 1) for each in self._curvatures]
        if not self._exact:
            total = np.sum(own, axis=0) + self._prior
            whole = _power(self._curvatures.sum(axis=0), 1) + self._prior
            root, inverse_root = _power(total, 0.5), _power(total, -0.5)
            scale = inverse_root @ _power(root @ whole @ root, 0.5) @ inverse_root
            own = [scale @ each @ scale for each in own]
        return [self._term(*each) for each in enumerate(own)]

    def _expected_curvatures(self) -> Iterator[Floats]:
        """Each period's share of its neighbours', as its own is mostly noise."""
        for at, own in enumerate(self._infections):
            for reach in range(len(self._infections)):
                near = slice(max(at - reach, 0), at + reach + 1)
                if (total := self._infections[near].sum()) >= _STEADY_CURVATURE:
                    break
            yield _power(self._curvatures[near].sum(axis=0), 1) * own / total

    def for_steps(self) -> list[Floats]:
        """With all the variance that chance and a moving point of expansion give a gradient.

        Unless it is frozen, all earlier evidence is expanded afresh, and what its quadratic had got
        wrong lands in the new period. Beside one period's evidence that can pass for a jump. The
        period's own quadratic is in turn carried to wherever the point has gone since.
        """
        if self._exact:
            return self.for_estimates()
        carried = self.latest - self._first
        # What the earlier evidence moved by, less what was left for it to move after this period.
        moved = -np.diff(carried, axis=0, prepend=carried[:1])
        terms = []
        for at, expected in enumerate(self._expected_curvatures()):
            information = expected / (1 - QUADRATIC_ERROR)
            # A curvature far from the expected one has changed along the way, as that of a rare
            # result does. The gradient is then out by about that change times the move.
            wrong = (self._curvatures[at] - expected) * np.hypot(carried[at], moved[at])
            errors = np.linalg.solve(information + _RIDGE * self._prior, wrong)
            terms.append(_blurred(self._term(at, information), errors))
        return terms
