"""The one home of the compile options, and of what happens while kernels compile.

The first fit waits for the compiler, so the kernels that most fits need leave it little to do.
Numba compiles `np.zeros`, `min` and their like as functions of their own, for each set of types.
So Python makes such a kernel's arrays, and a `bare_kernel` runs its loops.
"""

import gc
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload, register_jitable

from .cache import cache_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: it would reorder sums and assume away the NaNs that callers look for.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_BARE = _OPTIONS | {"_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile on first use: serial, without the GIL, and cached on disk where that is possible."""
    return _cached(function, _OPTIONS)


def bare_kernel(function: _Function) -> _Function:
    """A `kernel` that makes no array and returns none, and so need not count references."""
    return _cached(function, _BARE)


def _cached(function: _Function, options: Mapping[str, object]) -> _Function:
    compiled = numba.njit(**options)(function)
    cache_on_disk(compiled, options)
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Leave a function as Python, and let kernels call it too. It is compiled only for them.

    A `kernel` that others call would be compiled again for each constant that they pass it.
    """
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def in_compiled_code(function: Callable[..., Any], stand_in: Callable[..., Any]) -> None:
    """Let others' `@njit` functions call `function`: Numba compiles `stand_in` in its place."""
    overload(function, strict=False)(lambda *arguments, **keywords: stand_in)


def inlined(function: _Function) -> _Function:
    """Mark a helper to be pasted into the kernels that call it, and not compiled on its own."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


class _WhileCompiling(event.Listener):  # type: ignore[misc]
    """Tell a terminal once why it waits, and hold off the garbage collector.

    The compiler makes so many objects that collections would take a tenth of its time. Numba
    compiles on one thread at a time, and reports nothing that it finds in the cache.
    """

    _has_told, _paused_for = False, None

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if not str(function.__module__).startswith(f"{__package__}."):
            return
        with suppress(AttributeError, OSError, ValueError):  # there is no stream, or it is closed
            if not self._has_told and sys.stderr.isatty():
                self._has_told = True
                print("ebgmm_fast: compiling kernels, which takes some seconds.", file=sys.stderr)
        if gc.isenabled():
            self._paused_for = compilation.data
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _WhileCompiling())
