"""The test of exchangeability against features of the moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...linalg.dense import cholesky
from ...linalg.stacks import diagonal, times
from ...report.pages import feature_test_page
from ...support.arrays import Floats, Numbers, read_only
from ...support.errors import InputError, Note, announce, listing
from ...support.tabular import Names
from ..estimators import Variance
from ..moments import Moments
from ..repair_maps import NEGLIGIBLE, RepairMaps
from ..results import ChiSquareTest, two_sided
from .features import read_features

CELL_NOISE = "cell noise"
_LITTLE_SEEN = 0.1
_LAST_DIGITS = 1e-13  # a feature that varies by less than this share of its size is constant


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeatureTest(ChiSquareTest):
    """A test of exchangeability against d features of the moments, from `Fit.feature_test`.

    Print it for a table. See Kline (2026), section 8.3.2.

    Attributes
    ----------
    statistic, pvalue : float
        The joint χ² test. A rejection is evidence that the errors are not exchangeable.
    df : int
        Its degrees of freedom: d, or fewer if features are collinear or cannot be tested.
    withheld : str or None
        Why there is no joint test, if so.
    names : tuple of str
        The d features. A categorical one has an entry "name=level" for each level.
    tstats, pvalues : (d,) arrays
        The test of each feature alone. NaN for one that cannot be tested.
    visible_shares : (d,) array
        The share of each feature's variance that the Jacobian and a constant do not explain, which
        is all that the test can see. NaN for a constant feature.
    notes : tuple of str
        Remarks on features that are constant, collinear, nearly invisible or possibly misread.
    """

    names: tuple[str, ...]
    tstats: Floats
    pvalues: Floats
    visible_shares: Floats
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return feature_test_page(self)


class Statistics(NamedTuple):
    """The numbers of a feature test, for one problem or a stack."""

    joint: Floats  # (...): the χ² statistic
    df: int  # the rank of the feature sums' covariance
    tstats: Floats  # (..., d)
    visible_shares: Floats  # (..., d): the share of each feature's variance outside span[G, 1]


def feature_test(
    maps: RepairMaps,
    s: float,
    variance: Variance,
    features: Any,
    cell_noise: bool,
    categorical: Names,
) -> FeatureTest:
    """Match features to the moments, test them, and warn of any doubts.

    s and `variance` are as for `statistics`, and `cell_noise` adds the feature q̂^(-1/2) of Kline
    (2026), section 10.3. The other arguments are those of `Fit.feature_test`.
    """
    columns, notes = _columns(maps.moments, features, cell_noise, categorical)
    joint, df, tstats, shares = statistics(maps, s, variance, np.array(list(columns.values())))
    names = tuple(columns)
    return FeatureTest(
        float(joint) if df else np.nan,
        df,
        None if df else "none of the features can be tested",
        names=names,
        tstats=read_only(tstats),
        pvalues=read_only(two_sided(tstats)),
        visible_shares=read_only(shares),
        notes=announce([*notes, *_notes(names, df, tstats, shares)]),
    )


def statistics(maps: RepairMaps, s: Numbers, variance_of: Variance, features: Floats) -> Statistics:
    """Compute the feature test of Kline (2026), section 8.3.2.

    For centred features Ξ, the sums Ξ′MM_μr have covariance Ω = Ξ′MM_μ(V + sQ)M_μ′M′Ξ. The joint
    statistic is their quadratic form in the inverse of Ω.

    s is the variance of the moments' errors, and `variance_of` gives Ω or its robust form.
    `features` (..., d, m₀) has a row for each feature, over the original moments. They need not be
    centred, but in a stack they must not be collinear.
    """
    spread, size = np.ptp(features, axis=-1), np.abs(features).max(axis=-1)
    spread = np.where(spread > _LAST_DIGITS * size, spread, np.inf)
    centred = (features - features[..., :1]) / spread[..., None]
    centred -= centred.mean(axis=-1, keepdims=True)
    squares = (centred**2).sum(axis=-1)
    rows = centred if maps.basis is None else centred @ maps.basis.mT
    seen = ((rows - maps.in_span(rows)) ** 2).sum(axis=-1)
    visible = seen / np.where(squares > 0, squares, np.nan)

    weights = maps.centred_rows(maps.masked_rows(rows))  # Ξ′MM_μ
    sums, variance = times(weights, maps.residuals), variance_of(weights)
    least = (maps.cov_scale.min(axis=-1) + s)[..., None]
    scale = times(rows**2, maps.cov_scale) + least * squares
    alone = np.where(diagonal(variance) > NEGLIGIBLE * scale, diagonal(variance), np.nan)
    whitened = cholesky(variance, NEGLIGIBLE, scale).whiten(sums[..., None])[..., 0]
    joint = np.vecdot(whitened, whitened)
    return Statistics(joint, whitened.shape[-1], sums / np.sqrt(alone), visible)


def _columns(
    moments: Moments, features: Any, cell_noise: bool, categorical: Names
) -> tuple[dict[str, Floats], list[Note]]:
    cells, columns, notes = moments.source.linear.cells, {}, list[Note]()
    if cell_noise:
        if cells is None:
            raise InputError(
                "Cell noise needs a model with cells. Pass features of your own, such as each "
                "moment's standard deviation."
            )
        columns[CELL_NOISE] = cells.shares**-0.5
    if features is not None:
        names, labels = (cells.names, cells.labels) if cells else ((), moments.labels)
        given, notes = read_features(features, moments.labels, names, labels, categorical)
        if given.keys() & columns.keys():
            raise InputError(f"The name {CELL_NOISE!r} is taken by the built-in feature.")
        columns |= given
    elif categorical is not None:
        raise InputError("categorical names features, but none were passed.")
    if not columns:
        raise InputError("There is nothing to test: pass features, or cell_noise=True.")
    return columns, notes


def _notes(names: tuple[str, ...], df: int, tstats: Floats, shares: Floats) -> Iterator[Note]:
    def named(chosen: Any) -> str:
        return listing([names[k] for k in np.flatnonzero(chosen)])

    is_constant, is_tested = np.isnan(shares), ~np.isnan(tstats)
    if is_constant.any():
        yield Note(f"Not tested, being the same for every moment: {named(is_constant)}.", True)
    if (is_fitted := ~is_constant & ~is_tested).any():
        yield Note(f"Not tested, since the fit leaves it no residual: {named(is_fitted)}.", True)
    if (is_hidden := is_tested & (shares < _LITTLE_SEEN)).any():
        yield Note(
            f"Under {_LITTLE_SEEN:.0%} of the variance of {named(is_hidden)} is visible. Errors "
            "that follow it look like a change in the parameters, so a small t says little.",
            is_doubt=True,
        )
    if df < (count := is_tested.sum()):
        yield Note(f"The {count} features are collinear: together they count as {df}.")
