"""The smooth basis in which a message describes departures from a published curve."""

from functools import cache

import numpy as np

from epipool_models.curves import Floats


@cache
def smooth_basis(first_step: int, steps: int, size: int, scale: float) -> Floats:
    """Orthonormal columns, `(steps, min(size, steps))`, that are finest around step 0.

    They are cosines along an axis on which step `x` has a width of `1 / (1 + |x| / scale)`.
    """
    if steps <= size:
        basis = np.eye(steps)
    else:
        width = 1 / (1 + np.abs(np.arange(first_step, first_step + steps)) / scale)
        # No step can hold more than one function: the excess goes to the others.
        for _ in range(steps):
            width = np.minimum(width, width.sum() / size)
        position = (np.cumsum(width) - width / 2) / width.sum()
        basis, triangle = np.linalg.qr(np.cos(np.pi * np.outer(position, np.arange(size))))
        basis = basis * np.sign(np.diag(triangle))
    basis.flags.writeable = False
    return basis
