"""The test of whether the moments' errors grow with the first stage, which is not in Kline (2026).

It is Glejser's (1969) regression, of the absolute z-scores of the GLS residuals on the size of the
first stage. Squares would make it reject whenever the errors have heavy tails.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ...linalg.dense import cholesky
from ...linalg.operators import Inverse
from ...linalg.stacks import times
from ...support.arrays import Floats
from ...support.errors import Note, counted, listing
from ..moments import Moments
from ..precision import Precision
from ..repair_maps import RepairMaps
from ..results import plain_values

_LEVEL = 0.01
_FEWEST_RESIDUALS = 4
_PIECES_FOR_ROBUST = 5  # for each moment; in simulations its tests hold at 8 and fail at 3
_NOTHING_LEFT = 1e-10  # of a sum of squares
_NOISY_F = 10.0  # times √m; below it, noise in a skewed first stage can make the test reject


@dataclass(frozen=True)
class VarianceTest:
    """A one-sided t test that the moments' errors are no larger where the first stage is strong.

    They are larger there if the treatment's effect differs between cells.

    Attributes
    ----------
    statistic : float
    df : int
        The degrees of freedom.
    pvalue : float
        The chance that a t(df) variable exceeds the statistic.
    withheld : str or None
        Why the test is undefined, if so. `statistic` and `pvalue` are then NaN.
    """

    statistic: float
    df: int
    pvalue: float = field(init=False)
    withheld: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(pvalue=float(special.stdtr(self.df, -self.statistic)))

    def to_dict(self) -> dict[str, Any]:
        """Give the test as values that JSON can hold.

        Returns
        -------
        dict
            `statistic`, `df`, `pvalue` and `withheld`. A withheld number is None.
        """
        return plain_values(self, "statistic", "df", "pvalue") | {"withheld": self.withheld}


def variance_test(maps: RepairMaps, inverse: Inverse | None) -> VarianceTest:
    """Test one fit, whose `inverse` is R(s) at its own σ², or None if it has no EB."""
    if inverse is None:
        return VarianceTest(np.nan, 0, "it needs EB")
    if not has_enough_moments(maps):
        return VarianceTest(np.nan, 0, "there are too few moments")
    statistic, df = variance_statistic(maps, inverse)
    if np.isnan(statistic):
        return VarianceTest(np.nan, 0, "first stages or residuals are all alike")
    return VarianceTest(float(statistic), int(df))


def has_enough_moments(maps: RepairMaps) -> bool:
    """Whether enough residuals are left for the test, beside the 2p + 1 columns that it fits."""
    m, p = maps.jacobian.shape[-2:]
    return bool(m - maps.span.shape[-1] - (2 * p + 1) >= _FEWEST_RESIDUALS)


def variance_statistic(maps: RepairMaps, inverse: Inverse) -> tuple[Floats, Floats]:
    """Compute the t statistic and its degrees of freedom, for one problem or a stack.

    A first stage's size is f_j = G_j(G′G)⁻¹G_j′, in the original moments. It and each moment's
    noise are mapped into (0, 1), so that no moment decides the test. The statistic is NaN if the
    sizes follow from the noise alone, or the z-scores are all equal.
    """
    precision = Precision.of(inverse, maps.basis, maps.span)
    p, is_seen = maps.jacobian.shape[-1], precision.is_seen
    rows = np.concatenate([maps.span[..., :p].mT, maps.residuals[..., None, :]], axis=-2)
    columns = maps.in_original_moments(rows).mT
    stages, residuals = columns[..., :p], columns[..., p:]
    size = _saturated(np.vecdot(stages, stages))[..., None]
    weights = is_seen * precision.diagonal / np.where(is_seen, precision.unfitted, 1.0)
    noise = _centred(1 - _saturated(weights))[..., None]

    # Weak-instrument bias bends the residuals along these columns, which must not pass for spread.
    bends = np.concatenate([stages * size, stages * noise, noise], axis=-1)
    products = precision.times(np.concatenate([bends, residuals], axis=-1))
    precision = precision.also_fitting(bends, products[..., :-1])
    residuals = products[..., -1:] - precision.removed @ (precision.removed.mT @ residuals)
    scales, is_seen = np.sqrt(precision.reciprocals), precision.is_seen[..., None]
    zscores = residuals * scales[..., None]

    # The controls take up a σ̂² that is off, which inflates the z-scores of the precise moments.
    controls = np.concatenate([is_seen, is_seen * noise, is_seen * noise**2], axis=-1)
    both = is_seen * np.concatenate([size, np.abs(zscores)], axis=-1)
    controls = cholesky(controls.mT @ controls, _NOTHING_LEFT).whiten(controls.mT)
    left = both - controls.mT @ (controls @ both)
    squares = np.vecdot(left.mT, left.mT)
    is_defined = (squares > _NOTHING_LEFT * np.vecdot(both.mT, both.mT)).all(axis=-1)
    is_defined &= squares[..., 1] > _NOTHING_LEFT  # or the z-scores are only rounding error
    if not is_defined.all():
        return np.full(is_defined.shape, np.nan), np.zeros(is_defined.shape)
    correlation = np.vecdot(left[..., 0], left[..., 1]) / np.sqrt(squares.prod(axis=-1))
    df = is_seen.sum(axis=(-2, -1)) - controls.shape[-2] - 1

    # Residuals that move together, as in a court of two judges, count for less.
    terms = left[..., 0] * zscores[..., 0]
    probe = (terms * scales)[..., None]
    inflation = times(probe.mT, precision.times(probe)[..., 0])[..., 0] / np.vecdot(terms, terms)
    unexplained = np.maximum(1 - correlation**2, _NOTHING_LEFT) * np.maximum(inflation, 1.0)
    return correlation * np.sqrt(df / unexplained), df


def variance_notes(moments: Moments, test: VarianceTest, dispersion: str) -> list[Note]:
    """Raise a doubt if the test rejects at 1%, or if `dispersion="robust"` cannot do its job."""
    texts = _limits_of_robust(moments) if dispersion == "robust" else _rejection(moments, test)
    return [Note(text, is_doubt=True) for text in texts]


def _rejection(moments: Moments, test: VarianceTest) -> Iterator[str]:
    if not test.pvalue < _LEVEL:
        return
    remedy = _by_cell(moments) or "fit with dispersion='robust'"
    text = (
        "The variance test rejects at 1%: the moments' residuals are larger where the first stage "
        "is strong, as when the effect differs between cells. The standard errors may then be "
        f"much too small: {remedy}."
    )
    f_statistic = moments.source.linear.first_stage_f
    is_noisy = f_statistic is not None and f_statistic < _NOISY_F * len(moments.values) ** 0.5
    yield text + " Weak-instrument bias can cause this too, and would remain." * is_noisy


def _limits_of_robust(moments: Moments) -> Iterator[str]:
    if moments.source.why_no_dispersion:
        return
    if remedy := _by_cell(moments):
        yield (
            "dispersion='robust' takes the moments' errors to be independent, but an effect that "
            "differs between cells moves all of a cell's moments together. To allow for that, "
            f"{remedy}."
        )
    limits, m = moments.source.limits, len(moments.values)
    if limits.pieces and limits.pieces < _PIECES_FOR_ROBUST * m:
        yield (
            f"With only {counted(limits.pieces, limits.piece)} for {m:,} moments, the standard "
            "errors of dispersion='robust' may still be too small, EB's most of all. Use fewer "
            "moments."
        )


def _by_cell(moments: Moments) -> str | None:
    """The remedy if a cell has several moments, whose errors would then be correlated."""
    cells = moments.source.linear.cells
    if cells is None or len(set(cells.labels)) == len(cells.labels):
        return None
    return f"cluster by {listing(cells.names)} and report BC"


def _centred(values: Floats) -> Floats:
    """Values near 1 less their mean, or zeros if rounding could be all that they differ by."""
    deviations = values - values.mean(axis=-1, keepdims=True)
    return deviations * (np.vecdot(deviations, deviations)[..., None] > _NOTHING_LEFT)


def _saturated(values: Floats) -> Floats:
    """x/(x + the mean of x), for values x ≥ 0 along the last axis."""
    return values / (values + values.sum(axis=-1, keepdims=True) / values.shape[-1])
