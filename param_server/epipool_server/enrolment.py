"""The operator's hook, which judges a device's proof when it enrols without a code."""

import pkgutil
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from epipool_server.errors import SetupError


def load_hook(name: str) -> Callable[[str], object]:
    try:
        hook: Callable[[str], object] = pkgutil.resolve_name(name)
    except Exception as error:
        raise SetupError(f"--enrolment-hook {name} does not load: {error}") from None
    if not callable(hook):
        raise SetupError(f"--enrolment-hook {name} is not a function; write MODULE:FUNCTION")
    return hook


@lru_cache(maxsize=16)
def token_evaluator(seed: bytes, purpose: str, period: int) -> Any:
    """The VOPRF of one day's tokens, or of one epoch's."""
    from voprf.ristretto import Evaluator

    return Evaluator.from_seed(seed, f"epipool token v1 {purpose} {period}".encode())
