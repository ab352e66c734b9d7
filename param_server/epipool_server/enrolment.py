"""The operator's hook, which judges a device's proof when it enrols without a code."""

import pkgutil
from collections.abc import Callable

from epipool_server.errors import SetupError


def load_hook(name: str) -> Callable[[str], object]:
    try:
        hook: Callable[[str], object] = pkgutil.resolve_name(name)
    except Exception as error:
        raise SetupError(f"--enrolment-hook {name} does not load: {error}") from None
    if not callable(hook):
        raise SetupError(f"--enrolment-hook {name} is not a function; write MODULE:FUNCTION")
    return hook
