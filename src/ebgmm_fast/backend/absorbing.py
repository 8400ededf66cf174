"""Cross-products with fixed effects absorbed."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..data.selection import Needs, Selection
from ..data.sources.held import InMemory
from ..data.spec import InstrumentSet, Spec
from ..linalg.dense import COLLINEAR
from ..products.routes import first_pass
from ..products.terms import Rows, Terms
from ..regression.refinement import Regression, blas_beside_passes
from ..support.arrays import Array, Floats
from ..support.errors import InputError, require_choice
from ..support.memory import refuses_out_of_memory, require_memory
from ..support.threads import thread_count
from .arguments import (
    as_columns,
    as_vector,
    as_vectors,
    column_name,
    require_finite_rows,
    require_not_negative,
)


class AbsorbedProducts(NamedTuple):
    """The result of `cross_products`, for n rows and d columns.

    Attributes
    ----------
    products : (d, d) array
        X̃′WX̃. A column that the effects explain, but for rounding, has zeros.
    rank : int
        The degrees of freedom that the effects and the constant use. Among three or more effects
        of thousands of levels each, it may be slightly too high.
    residuals : (n, d) array or None
        X̃, if it was asked for.
    """

    products: Floats
    rank: int
    residuals: Floats | None


@refuses_out_of_memory
def cross_products(
    columns: ArrayLike | Sequence[ArrayLike],
    absorb: ArrayLike | Sequence[ArrayLike] = (),
    weights: ArrayLike | None = None,
    threads: int | None = None,
    *,
    residuals: bool = False,
) -> AbsorbedProducts:
    """The cross-products of some columns, once a constant and fixed effects are absorbed.

    With X the columns, D the effects' indicators and W the weights, the residuals are

        X̃ = X - D(D′WD)⁻D′WX.

    By the Frisch-Waugh-Lovell theorem, X̃′WX̃ gives the regression of any column on the others and
    the effects. It comes from tables of sums for each pair of effects, so neither D nor X̃ is
    formed. A second pass is made only if the first has lost too many digits.

    Parameters
    ----------
    columns : (n, d) array, (n,) array, or list of d (n,) arrays
        Finite numbers of any real dtype. Separate contiguous columns are fastest.
    absorb : (n, k) array, (n,) array, or list of k (n,) arrays, optional
        Each row's level in each effect, as integers that are not negative. They may have gaps.
    weights : (n,) array, optional
        Finite and not negative. By default 1.
    threads : int, optional
        By default every core.
    residuals : bool
        Whether to form X̃ too, as robust standard errors need. Weights must then be positive.

    Returns
    -------
    AbsorbedProducts
        `products` (d, d), `rank` and `residuals`.

    Raises
    ------
    ConvergenceError
        If two large effects cannot be solved for.

    Examples
    --------
    >>> cross_products([1.0, 3.0, 7.0, 9.0], absorb=[0, 0, 1, 1]).products.tolist()
    [[4.0]]
    """
    require_choice("residuals", residuals, [False, True])
    values = as_columns(columns, None)
    rows = len(values[0])
    numbers = {column_name("columns", k): each for k, each in enumerate(values)}
    effects = as_vectors("absorb", absorb, rows, whole=True)
    labels = {column_name("absorb", k): each for k, each in enumerate(effects)}
    weighting = {} if weights is None else {"weights": as_vector("weights", weights, rows)}
    for name, each in (labels | weighting).items():
        require_not_negative(name, each)  # pandas gives a missing label the code -1

    source = _as_source(numbers, labels, weighting, thread_count(threads))
    first = first_pass(source, Terms.of_iv(source.spec), needs_rows=True)
    for name in first.summary.dropped.missing:
        require_finite_rows(name, (numbers | weighting)[name])
    if residuals and first.summary.dropped.zero_weight:
        raise InputError("A row with a weight of zero has no residual. Drop such rows first.")
    with blas_beside_passes(first):
        regression = Regression.unchecked(first)
    partial = regression.partial
    varies = partial.yy.diagonal() > COLLINEAR * partial.yy_scale
    formed = _residuals(regression, rows) * varies if residuals else None
    return AbsorbedProducts(partial.yy * np.outer(varies, varies), int(partial.rank), formed)


def _as_source(
    numbers: dict[str, Array], labels: dict[str, Array], weighting: dict[str, Array], threads: int
) -> InMemory:
    """A model with the columns as its outcome and treatments, and no instrument but a constant."""
    outcome, *others = numbers
    effects = tuple((name,) for name in labels)
    spec = Spec((outcome,), tuple(others), (InstrumentSet(),), (), effects, tuple(weighting))
    source = InMemory(numbers | labels | weighting, threads)
    source.select(Selection(spec, Needs((*numbers, *weighting), tuple(labels))))
    return source


def _residuals(regression: Regression, rows: int) -> Floats:
    width = len(regression.partial.yy)
    require_memory(3 * rows * width, f"The residuals of {rows:,} rows", "Ask for fewer columns.")
    lines = list(map(regression.partial.residual_of, np.eye(width)))

    def of_chunk(chunk: Rows) -> Floats:
        refined = regression.refinement(chunk)
        return np.array([line.at(refined) for line in lines])

    def joined(parts: Iterable[Floats]) -> Floats:
        return np.hstack([np.zeros((width, 0)), *parts])

    return regression.first_pass.reduce(of_chunk, joined, regression.layout.terms.keys).T
