"""The public entry points, which join the stages: rows, sums, moments, fit."""

from typing import Any

import numpy as np

from .arrays import Array, Floats, Ints, read_only
from .data.passes import Rows
from .data.spec import Names, Spec
from .data.table import GroupTable
from .inference.fit import Fit, fit_moments
from .inference.moments import Moments
from .models.linear import iv_moments


def iv(
    data: Any,
    *,
    outcome: Names,
    treatment: Names,
    instruments: Names = None,
    cells: Names = None,
    controls: Names = None,
    absorb: Names = None,
    threads: int | None = None,
) -> Fit:
    """Fit a linear IV model by 2SLS, and repair it for exchangeable violations of exclusion.

    With effects and controls partialled out, the moments are ĝ(θ) = δ - πθ: the reduced form
    less θ times the first stage, one for each instrument in each cell.

    Parameters
    ----------
    data : mapping of arrays, or a pandas, Polars or Arrow table
        Rows with a missing value in a column used are dropped and counted. Infinities are refused.
    outcome : str
    treatment : str or list of str
    instruments : str or list of str, optional
        Numeric or boolean columns. If omitted, the cell indicators are the instruments.
    cells : str or list of str, optional
        Labels, whose combinations the instruments are interacted with. If omitted, the
        instruments are used as they are.
    controls : str or list of str, optional
        Numeric or boolean columns. A constant is always included.
    absorb : str or list of str, optional
        Labels, each a set of fixed effects. Cells are not absorbed unless they are listed here.
    threads : int, optional
        By default every core. The result is bit-identical for any number.

    Returns
    -------
    Fit

    References
    ----------
    Kline (2026), "Repairing Locally Misspecified GMM: An Empirical Bayes Approach".
    """
    rows = Rows(data, Spec.parse(outcome, treatment, instruments, cells, controls, absorb), threads)
    return fit_moments(iv_moments(rows.first_pass(), rows.second_pass))


def repair(moments: Moments) -> Fit:
    """The BC and EB estimates of any fitted GMM model with m - p ≥ 2.

    Wrong shapes, asymmetry, an indefinite W or V and a Jacobian short of full rank are refused.
    A first-order condition that is materially off draws a warning.
    """
    return fit_moments(moments)


class CellStats:
    """Sufficient statistics of a discrete design, made by `cell_stats`. It holds no rows.

    There is one group for each combination of labels, instruments and controls that occurs, in
    order of first appearance.
    """

    def __init__(self, table: GroupTable) -> None:
        self._table = table

    @property
    def nobs(self) -> int:
        return self._table.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._table.dropped

    @property
    def groups(self) -> dict[str, Array]:
        """Each group's labels, instruments and controls, by column name."""
        fixed = {name: read_only(values) for name, values in self._table.fixed.items()}
        return fixed | {name: f.levels[f.codes] for name, f in self._table.factors.items()}

    @property
    def counts(self) -> Ints:
        return self._table.sums.weights.astype(np.int64)

    @property
    def means(self) -> Floats:
        """Of the outcome, then the p treatments: (groups, 1 + p)."""
        return self._table.sums.means + self._table.origin

    @property
    def comoments(self) -> Floats:
        """Their sums of squares and products about those means: (groups, 1 + p, 1 + p)."""
        return self._table.sums.unpack(self._table.sums.packed_comoments)

    def fit(self) -> Fit:
        """The fit that `iv` gives for the same rows and columns."""
        return fit_moments(iv_moments(self._table))

    def __repr__(self) -> str:
        return f"CellStats({self.nobs:,} rows in {len(self.counts):,} groups)"


def cell_stats(
    data: Any,
    *,
    outcome: Names,
    treatment: Names,
    instruments: Names = None,
    cells: Names = None,
    controls: Names = None,
    absorb: Names = None,
    threads: int | None = None,
) -> CellStats:
    """Reduce the rows to sufficient statistics in one pass. The arguments are those of `iv`.

    Instruments and controls must be discrete, since V otherwise needs the rows a second time.
    """
    rows = Rows(data, Spec.parse(outcome, treatment, instruments, cells, controls, absorb), threads)
    return CellStats(rows.only_pass())
