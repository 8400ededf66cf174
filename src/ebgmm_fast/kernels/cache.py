"""Compiled kernels on disk. A cache may cost time, never correctness.

Numba's own cache numbers its files and lists them in an index. After a failed write or a race
between processes, the index can point at code for other argument types. It also watches only the
file that defines a kernel, and not the files that the kernel calls.

So there is no index here. Each entry is one file, named by a hash of all that the code depends
on, written under another name and then renamed, and checked against a checksum when it is read.
Whatever goes wrong, the kernel is compiled again.

This is the only file that uses Numba's internals. If a release changes them, kernels are compiled
in every process and nothing else is lost.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

LAST_KNOWN_NUMBA = (0, 68)

_KERNELS = Path(__file__).parent
# The NUMBA_… settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


def _source_hash() -> str:
    """Hash every source file in this folder. Kernels call nothing else of the package's."""
    files = sorted(_KERNELS.glob("*.py"))
    if not files:
        raise FileNotFoundError("the kernels' source is not on disk")
    each = b"".join(hashlib.sha256(path.read_bytes()).digest() for path in files)
    return hashlib.sha256(each).hexdigest()[:16]


# The source that this process imported, though an upgrade may since have replaced it.
_imported_source_hash = cache(_source_hash)


@cache
def writable_folder() -> Path | None:
    """Where new entries go, if anywhere: the first that can be written to of Numba's folders.

    Those are NUMBA_CACHE_DIR, `__pycache__` and the user's cache folder.
    """
    with suppress(Exception):
        from numba.core.caching import FunctionCache

        return Path(FunctionCache(_source_hash).cache_path)
    return None


@cache
def _read_only_folders() -> list[Path]:
    """Those that Numba passes over, though they may have been filled when an image was built."""
    with suppress(Exception):
        from numba.core.caching import CacheImpl

        locators = CacheImpl._locator_classes[0 if numba.config.CACHE_DIR else 1 : 3]
        folders = (Path(each(_source_hash, __file__).get_cache_path()) for each in locators)
        return [each for each in folders if os.path.isdir(each) and not os.access(each, os.W_OK)]
    return []


def cache_on_disk(dispatcher: Any, options: Mapping[str, object]) -> None:
    """Let a function from `numba.njit` keep its code on disk, and find it there.

    The dispatcher's own cache is replaced. Its compile options become part of each entry's key.
    """
    with suppress(Exception):
        dispatcher._cache = _KernelCache(dispatcher.py_func, options)


class _KernelCache:
    """One kernel's entries on disk, behind the methods that a Numba dispatcher calls."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, object]) -> None:
        self.cache_path, self._source = writable_folder(), _imported_source_hash()
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._options = dict(options)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled code for these argument types, or None."""
        for folder in filter(None, [self.cache_path, *_read_only_folders()]):
            with suppress(Exception):
                from numba.core.compiler import CompileResult

                path = folder / self._file_name(signature, context.codegen())
                stored = path.read_bytes()
                checksum, payload = stored[:32], stored[32:]
                if checksum == _checksum(path, payload):
                    _prepare_to_load(context)
                    compiled = CompileResult._rebuild(context, *pickle.loads(payload))
                    if compiled.signature.args == _arguments(signature):
                        return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store compiled code if that is safe, and delete entries made from other source."""
        with suppress(Exception):
            from numba.core.serialize import dumps

            holds_addresses = compiled.library.has_dynamic_globals  # valid in this process alone
            if self.cache_path is None or holds_addresses or _source_hash() != self._source:
                return
            path = self.cache_path / self._file_name(signature, compiled.codegen)
            payload = dumps(compiled._reduce())
            _write_whole(path, _checksum(path, payload) + payload)
            for other in path.parent.glob("*.nb[ci]"):
                if self._source not in other.name:  # from another release
                    other.unlink()

    def flush(self) -> None:
        """Delete this kernel's entries."""
        for path in self.cache_path.glob(f"{self._name}-*.nbc") if self.cache_path else ():
            path.unlink(missing_ok=True)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        processor = codegen.magic_tuple()
        key = repr((_arguments(signature), self._options, settings, versions, processor))
        key_hash = hashlib.sha256(key.encode()).hexdigest()[:24]
        return f"{self._name}-{self._source}-{key_hash}.nbc"


def _arguments(signature: Any) -> tuple[Any, ...]:
    return tuple(getattr(signature, "args", signature))


def _checksum(path: Path, payload: bytes) -> bytes:
    """Hash an entry with its file's name, so that it is valid under no other name."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{os.urandom(8).hex()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _prepare_to_load(context: Any) -> None:
    """Set up Numba's runtime, which is all that cached code needs.

    Numba would set up its whole compiler, which takes a quarter of a short script's time. Releases
    after `LAST_KNOWN_NUMBA` still do so, until they have been checked.
    """
    if numba.version_info.short > LAST_KNOWN_NUMBA:
        context.refresh()
    else:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
