"""The Monte Carlo driver: batches of draws on a thread pool, behind a progress bar."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..inference.dispersion import DISPERSIONS
from ..support.arrays import Floats, as_floats, read_only, require_finite
from ..support.errors import InputError, InputTypeError, require_choice, require_count
from ..support.memory import refuses_out_of_memory
from ..support.progress import progress_bar
from ..support.threads import ordered_map, serial_blas, thread_count
from .design import Design
from .stacked import Study
from .summaries import MonteCarlo

_Result = TypeVar("_Result")

# A batch is long enough to spend little time in Python, and short enough to stay in cache.
_BATCH_ENTRIES, _BATCH_ROWS = 200_000, 10_000_000


@refuses_out_of_memory
def monte_carlo(
    design: Design,
    draws: int = 1000,
    *,
    seed: int = 0,
    dispersion: str = "moments",
    comparisons: bool = False,
    tests: bool = False,
    features: ArrayLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Fit `design.sample(seed, draw)` for each draw by GMM, BC, EB and the two oracles.

    This is the study of Kline (2026), section 9. The oracles know each draw's realised μ and σ².

    Parameters
    ----------
    design : Design
        The process that generates the data.
    draws : int
        The number of data sets, at least 2.
    seed : int
        A seed gives the same result at any thread count.
    dispersion : {"moments", "j", "reml", "robust"}
        The estimator of σ², as for `iv`.
    comparisons : bool
        Add differenced GMM and EB, and MBTSLS in levels and differences.
    tests : bool
        Add the Hausman test, the variance test, the t test of cell noise, and the joint test of it
        and `features`.
    features : (m,) or (m, d) array, optional
        A row for each cell. Giving it turns `tests` on. The columns must not be collinear with each
        other, a constant, cell noise or the first stage.
    threads : int, optional
        By default every core.
    progress : bool, optional
        Show a progress bar. By default on a terminal, if tqdm is installed.

    Returns
    -------
    MonteCarlo
        Every draw's estimates and p-values, with methods that summarise them.

    Raises
    ------
    InputTypeError
        If `design` is not a `Design`, or a count is not a whole number.
    InputError
        If an argument is invalid, or the design has too few rows for some draw to be fitted.
    """
    if not isinstance(design, Design):
        raise InputTypeError(f"design must be a simulation.Design, not {type(design).__name__}.")
    require_count("draws", draws, least=2)
    require_choice("dispersion", dispersion, DISPERSIONS)
    require_choice("comparisons", comparisons, [False, True])
    require_choice("tests", tests, [False, True])
    tested = _feature_rows(design, features) if tests or features is not None else None
    study = Study(design, require_count("seed", seed, least=0), dispersion, comparisons, tested)
    batches = run_batches(study.run, design, draws, threads, progress)
    groups: dict[str, dict[str, Floats]] = {}
    for key in batches[0]:
        group, name = key
        groups.setdefault(group, {})[name] = read_only(np.concatenate([b[key] for b in batches]))
    return MonteCarlo(design, draws, **groups)


def run_batches(
    work: Callable[[range], _Result],
    design: Design,
    draws: int,
    threads: int | None,
    progress: bool | None,
) -> list[_Result]:
    """Run `work` on consecutive ranges of draws, on a pool of threads, and list results in order.

    The design alone sets the ranges' length, so that results do not depend on the threads.
    `threads` and `progress` are as for `monte_carlo`.
    """
    length = max(1, min(_BATCH_ENTRIES // design.m**2, _BATCH_ROWS // design.n))
    batches = [range(draws)[start : start + length] for start in range(0, draws, length)]
    results = []
    title = f"n={design.n:,} m={design.m} μ={design.mu:g} σ={design.sigma:g}"
    with (
        serial_blas(),
        progress_bar(draws, title, "draw", progress) as advance,
        closing(ordered_map(work, batches, thread_count(threads))) as finished,
    ):
        for batch, result in zip(batches, finished, strict=True):
            results.append(result)
            advance(len(batch))
    return results


def _feature_rows(design: Design, features: ArrayLike | None) -> Floats:
    if features is None:
        return np.zeros((0, design.m))
    given = require_finite("features", as_floats("features", features))
    if given.ndim not in (1, 2) or len(given) != design.m:
        raise InputError(f"features must have a row for each of {design.m} cells: {given.shape}.")
    rows = given.reshape(design.m, -1).T
    others = [design.shares**-0.5, design.population.jacobian[:, 0]]
    centred = np.vstack([rows, *others])
    centred -= centred.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    if np.linalg.matrix_rank(centred / np.where(lengths > 0, lengths, 1), tol=1e-5) < len(centred):
        raise InputError(
            "features are collinear with each other, a constant, cell noise or the first stage. "
            "Leave out one level of a set of indicators."
        )
    return rows
