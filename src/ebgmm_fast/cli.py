"""The `ebgmm` command, for callers in R, Stata and the shell."""

import argparse
import io
import json
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any, NoReturn

from . import __version__
from .api import iv
from .api.warming import warm
from .covariance.hac.lag_weights import KERNELS
from .covariance.hac.settings import HAC, METHODS
from .data.selection import Needs
from .data.sources.opening import open_source
from .data.spec import WEIGHT_TYPES
from .inference.dispersion import DISPERSIONS
from .models.reduced import WEIGHTINGS
from .support.errors import InferenceWarning, InputError, InputTypeError

JSON_VERSION = 1  # keys may be added within a version, never changed or removed

_COLUMNS = {
    "treatment": "the endogenous regressors",
    "instruments": "omit to use the cells' indicators, as in a judge design",
    "cells": "labels that the instruments are interacted with",
    "controls": "text ones are absorbed; a constant is always included",
    "absorb": "labels, each a set of fixed effects; list the cells here to absorb them",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Report a mistake in the flags on one line, and exit with status 2."""
        sys.exit(_fail(f"{message}. See {self.prog} --help.", 2))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `ebgmm` command, printing a fit to standard output or an error to standard error.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after the command's name. By default those of the process.

    Returns
    -------
    int
        The exit status: 0, 1 after an error, or 130 after Ctrl-C.

    Raises
    ------
    SystemExit
        With status 2 for a mistake in the flags, and 0 after --help or --version.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the summary has Greek letters
    options = vars(_parser().parse_args(arguments))
    if options.pop("command") == "warm":
        return _warm()
    files, as_json = options.pop("files"), options.pop("json")
    for role in _COLUMNS:
        options[role] = _names(options[role]) or None
    if not files:  # --cluster once took a single column, which the files could follow
        files, options["cluster"] = options["cluster"][1:], options["cluster"][:1]
    needed = {"FILE": files}
    if options["formula"] is None:
        needed |= {f"--{role}": options[role] for role in ("outcome", "treatment")}
    hac = {
        f.name: given for f in fields(HAC) if (given := options.pop(f"hac_{f.name}")) is not None
    }
    if hac:
        needed |= {f"--hac-{name}": name in hac for name in ("time", "lags")}
    if absent := [name for name, value in needed.items() if not value]:
        text = f"the following arguments are required: {', '.join(absent)}"
        sys.exit(_fail(f"{text}. See ebgmm fit --help.", 2))
    try:
        options["cluster"] = _clusters(options["cluster"], files)
        with warnings.catch_warnings(record=True) as caught:  # the output holds them
            warnings.simplefilter("always", InferenceWarning)
            fit = iv(files, **options, hac=HAC(**hac) if hac else None)
        doubts = [str(each.message) for each in caught if each.category is InferenceWarning]
        header = {"format": "ebgmm_fast.fit", "version": JSON_VERSION, "release": __version__}
        result: dict[str, Any] = header | fit.to_dict() | {"warnings": doubts} if as_json else {}
        print(json.dumps(result, allow_nan=False, indent=1) if as_json else fit, flush=True)
    except (InputError, InputTypeError, ImportError, OSError) as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except Exception as error:  # callers are promised one line, whatever went wrong
        return _fail(f"{type(error).__name__}: {error}", 1)
    return 0


def _warm() -> int:
    try:
        print(f"The compiled kernels are in {warm()}")
    except (InputError, OSError) as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return 0


def _names(given: list[str]) -> list[str]:
    return [name for names in given for name in names.split(",") if name]


def _clusters(given: list[str], files: list[str]) -> list[str]:
    """Split --cluster at commas, unless the files have a column of that whole name."""
    if len(given) == 1 and "," in given[0]:
        with suppress(InputError):
            open_source(files, 1).sample(Needs((), (), tuple(given)))
            return given
    return list(dict.fromkeys(_names(given)))


def _fail(message: str, status: int) -> int:
    print("ebgmm: error:", " ".join(message.splitlines()), file=sys.stderr)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ebgmm", description="Bias-corrected and empirical Bayes IV estimates.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command", metavar="{fit,warm}")
    fit = commands.add_parser(
        "fit",
        help="fit a linear IV model to files",
        description="Give the files first. Separate several columns by spaces or commas.",
        usage="ebgmm fit FILE... --formula TEXT [options]\n"
        "       ebgmm fit FILE... --outcome COLUMN --treatment COLUMN... [options]",
        allow_abbrev=False,  # or a new flag could break a script
        prog="ebgmm fit",
    )
    commands.add_parser(
        "warm",
        help="compile the kernels now, as when building an image",
        description="Fill the cache of compiled kernels, so that the usual fits need not wait.",
        prog="ebgmm warm",
    )
    add = fit.add_argument
    add("files", nargs="*", metavar="FILE", help="Parquet, CSV, Stata or Arrow; a glob; a folder")
    add("--formula", metavar="TEXT", help="such as 'y ~ x + [t ~ z:C(cell)] | effect'")
    add("--outcome", metavar="COLUMN")
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    for role, text in _COLUMNS.items():
        add(f"--{role}", help=text, **many)
    add("--weights", metavar="COLUMN")
    add("--weight-type", choices=WEIGHT_TYPES, default="sampling")
    add("--cluster", help="one column, or two for two-way clusters", **many)
    add("--hac-time", metavar="COLUMN", help="the rows' times, for HAC standard errors")
    add("--hac-lags", type=int, metavar="N", help="their bandwidth")
    add("--hac-unit", metavar="COLUMN", help="a panel's units, within which lags are taken")
    add("--hac-method", choices=list(METHODS), help="by default newey-west")
    add("--hac-kernel", choices=list(KERNELS), help="by default bartlett")
    add(
        "--dispersion",
        choices=DISPERSIONS,
        default="moments",
        help="the estimator of σ²; robust allows for effects that differ between cells",
    )
    add("--weighting", choices=list(WEIGHTINGS), default="2sls", help="GMM's weight matrix")
    add("--differenced", action="store_true", help="difference the mean error away")
    add("--debias", action="store_true", help="add an estimate that allows for weak instruments")
    add("--threads", type=int, metavar="N", help="by default every core that it may use")
    add("--json", action="store_true", help="print JSON instead of the summary")
    return parser
