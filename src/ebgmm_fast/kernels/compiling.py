"""The one home of the compile options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from .cache import cache_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: it would reorder sums and assume away the NaNs that callers look for.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile on first use: serial, without the GIL, and cached on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    cache_on_disk(compiled, _OPTIONS)
    return cast(_Function, compiled)


def in_compiled_code(function: Callable[..., Any], stand_in: Callable[..., Any]) -> None:
    """Let others' `@njit` functions call `function`: Numba compiles `stand_in` in its place."""
    overload(function, strict=False)(lambda *arguments, **keywords: stand_in)


def inlined(function: _Function) -> _Function:
    """Mark a helper to be pasted into the kernels that call it, and not compiled on its own."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))
