"""One source for each inner loop, whether NumPy runs it or numba compiles it.

In NumPy, `for i in lanes(n)` makes a single pass in which `i` is the whole last axis, and
`for r in rows(a, b)` one in which `r` is a slice of the axis before it. Compiled, both are `range`,
and `total`, `column`, `over_rows` and `times_rows` do nothing. A phone never imports numba.
"""

import re
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_helpers: list[Callable[..., Any]] = []
_kernels: list["_Kernel"] = []
_compiled: dict[Callable[..., Any], Any] = {}
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


def lanes(count: int) -> Any:
    return ((..., slice(0, count)),)


def rows(start: int, stop: int) -> Any:
    return (slice(start, stop),) if start < stop else ()


def total(values: Any) -> Any:
    """The sum over lanes."""
    return np.add.reduce(values, -1)


def column(by_row: Any) -> Any:
    """One number for each row, made to apply to all its lanes."""
    return by_row[..., None]


def over_rows(values: Any) -> Any:
    return np.add.reduce(values, 0)


def times_rows(values: Any) -> Any:
    return np.multiply.reduce(values, 0)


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


def accelerate(enabled: bool = True) -> None:
    """Compile the kernels imported so far, where numba is installed. They then release the GIL."""
    try:
        import numba
    except ImportError:
        return

    # numba's cache notices a change to a function's own file, but not to a file that it calls.
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    stamp = zlib.crc32(
        b"".join(source for source in sources if re.search(rb"\n@(kernel|helper)", source))
    )

    # The built-ins themselves are put in: behind a call, LLVM's loops are four times slower.
    def compiled(function: Callable[..., Any]) -> Any:
        if function not in _compiled:
            names = dict(function.__globals__, lanes=range, rows=range, at_least=max)
            names |= dict.fromkeys(("total", "column", "over_rows", "times_rows"), float)
            for name in function.__code__.co_names:
                if any(names.get(name) is each for each in _helpers):
                    names[name] = compiled(names[name])
            twin = FunctionType(function.__code__, names)
            twin.__qualname__ += f"_{stamp}"
            _compiled[function] = numba.njit(cache=True, nogil=True, **_OPTIONS)(twin)
        return _compiled[function]

    for each in _kernels:
        each.active = compiled(each.source) if enabled else each.source
