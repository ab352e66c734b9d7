"""One source for each inner loop, whether NumPy runs it or numba compiles it.

`for i in lanes(n)` makes a single pass with `i` a slice, so the body is vectorised NumPy. Compiled,
it is `range(n)`, and `total` is the identity. A phone never imports numba; a study asks for it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_helpers: list[Callable[..., Any]] = []
_kernels: list["_Kernel"] = []
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


def lanes(count: int) -> Any:
    return (slice(0, count),)


def total(values: Any) -> Any:
    return values.sum()


def at_least(values: Any, floor: float) -> Any:
    return np.maximum(values, floor)


def helper(function: Function) -> Function:
    """Mark a function that kernels call."""
    _helpers.append(function)
    return function


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.source = self.active = function

    def __call__(self, *arguments: Any) -> Any:
        return self.active(*arguments)


def kernel(function: Function) -> Function:
    """Mark a function that `accelerate` compiles."""
    _kernels.append(_Kernel(function))
    return cast(Function, _kernels[-1])


@cache
def _teach_numba() -> None:
    from numba.extending import overload

    overload(lanes, inline="always")(lambda count: lambda count: range(count))
    overload(total, inline="always")(lambda values: lambda values: values)
    overload(at_least)(lambda values, floor: lambda values, floor: max(values, floor))


def accelerate(enabled: bool = True) -> None:
    """Compile the kernels imported so far, where numba is installed. They then release the GIL."""
    try:
        import numba
        from numba.extending import register_jitable
    except ImportError:
        return
    _teach_numba()
    while _helpers:
        register_jitable(**_OPTIONS)(_helpers.pop())
    for each in _kernels:
        if not enabled:
            each.active = each.source
        elif each.active is each.source:
            each.active = numba.njit(cache=True, nogil=True, **_OPTIONS)(each.source)
