"""The one home of the compile options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: it would reorder sums and assume away the NaNs that callers look for.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile on first use: serial, without the GIL, and cached on disk where that is possible."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no folder that it can write to
        compiled = numba.njit(**_OPTIONS)(function)
    return cast(_Function, compiled)
