"""Say what to install when an optional library is missing."""

from importlib.util import find_spec


def require_library(library: str, purpose: str, extra: str) -> None:
    """Raise `ModuleNotFoundError`, with what to install, if an optional library is missing.

    `purpose` says what needs it, and begins the message. `extra` is the extra of this package that
    installs it.
    """
    if find_spec(library) is None:
        raise ModuleNotFoundError(
            f"{purpose} needs {library}: pip install {library}, or install ebgmm_fast[{extra}].",
            name=library,
        )
