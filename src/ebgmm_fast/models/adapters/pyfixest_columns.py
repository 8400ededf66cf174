"""The columns that pyfixest fitted, which it keeps only with the effects taken out.

We want them whole, since dummies and nested clusters show only then. So the formula is evaluated
again on the rows that pyfixest kept. But pyfixest evaluated it before it dropped any, and a term
that depends on the sample, such as scale(z), may come out otherwise. Each column is therefore
checked against pyfixest's own, which takes its place if they differ by more than effects.
"""

from typing import Any

import numpy as np

from ...support.arrays import Floats

_SAME_COLUMN = 1e-7  # of its length


def fitted_columns(result: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The regressors of a pyfixest result, with the effects left in where that is possible.

    It returns the right-hand sides of the second stage and then the first, as (n,) arrays by name.
    """
    stages = columns_of(result._Xd), columns_of(result._Zd)
    if not result._has_fixef:
        return stages
    again, weights = _evaluated_again(result), result._weights[:, 0]
    probe = _orthogonal_to_effects(result._fe, weights)
    for columns in stages:
        for name in columns.keys() & again.keys():
            length = np.sqrt(weights @ columns[name] ** 2)
            if abs(probe @ (again[name] - columns[name])) <= _SAME_COLUMN * length:
                columns[name] = again[name]
    return stages


def columns_of(frame: Any) -> dict[str, Any]:
    """A pandas frame's columns as arrays by name. None gives an empty dict."""
    return {} if frame is None else {str(name): frame[name].to_numpy() for name in frame}


def _evaluated_again(result: Any) -> dict[str, Any]:
    """The formula's columns on the kept rows; none if that fails, as it may for a lag."""
    from pyfixest.estimation.formula.model_matrix import create_model_matrix

    try:
        again = create_model_matrix(
            result.FixestFormula, result._data.copy(), context=result._context
        )
    except Exception:  # the terms are the user's code
        return {}
    columns = columns_of(again.independent) | columns_of(again.instruments)
    return {} if again.na_index else columns


def _orthogonal_to_effects(effects: Any, weights: Floats) -> Floats:
    """A random vector whose product with a column is about the length of what the effects leave."""
    from pyfixest.estimation import demean

    noise = np.random.default_rng(0).normal(size=len(weights)) / np.sqrt(weights)
    residuals, _ = demean(noise[:, None], effects.to_numpy(np.uint64), weights, tol=1e-12)
    return weights * residuals[:, 0]
