"""One source for each inner loop, whether NumPy runs it or numba compiles it.

`for i in lanes(n)` makes a single pass with `i` a slice, so the body is vectorised NumPy. Compiled,
it is `range(n)`, and `total` is the identity. A phone never imports numba; a study asks for it.
"""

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


def accelerate(enabled: bool = True) -> None:
    """Compile the kernels imported so far, where numba is installed. They then release the GIL."""
    try:
        import numba
    except ImportError:
        return

    # numba's cache notices a change to a function's own file, but not to a file that it calls.
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    stamp = zlib.crc32(b"".join(source for source in sources if b"\n@kernel" in source))

    # The built-ins themselves are put in: behind a call, LLVM's loops are four times slower.
    def compiled(function: Callable[..., Any]) -> Any:
        if function not in _compiled:
            names = dict(function.__globals__, lanes=range, total=float, at_least=max)
            for name in function.__code__.co_names:
                if any(names.get(name) is each for each in _helpers):
                    names[name] = compiled(names[name])
            twin = FunctionType(function.__code__, names)
            twin.__qualname__ += f"_{stamp}"
            _compiled[function] = numba.njit(cache=True, nogil=True, **_OPTIONS)(twin)
        return _compiled[function]

    for each in _kernels:
        each.active = compiled(each.source) if enabled else each.source
