"""A phone's own check of its privacy budget. The server's accountant is OpenDP's."""

import numpy as np

# Accounts are kept for a snapshot against zeros. Two snapshots, such as those of an ill and of a
# well owner, can lie twice as far apart, which costs this many times the rho.
ILL_AGAINST_WELL = 4

_ORDERS = 1 + np.geomspace(1e-3, 1e5, 20_000)


def affordable(rho: float, epsilon: float, delta: float) -> bool:
    """Whether rho of zero-concentrated privacy is within (epsilon, delta).

    The conversion is that of Canonne, Kamath and Steinke (2020), which holds at any order.
    """
    logs = (_ORDERS - 1) * (_ORDERS * rho - epsilon) + _ORDERS * np.log1p(-1 / _ORDERS)
    return bool((logs - np.log(_ORDERS - 1)).min() <= np.log(delta))
