"""Sparse Cholesky factorisation, with blocked solves, the determinant and selected inversion."""

from __future__ import annotations  # so that help() shows types by their short names

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..linalg.implicit import Sparse, sparse_module
from ..linalg.sparse_factor import Elimination, SparseFactor
from ..support.arrays import Floats, Ints, as_floats, as_number, read_only, require_finite
from ..support.errors import InputError, InputTypeError
from ..support.memory import refuses_out_of_memory

_ROUNDING = 1e-15  # of the diagonal: a pivot that errors of this size could explain is zero
_ASYMMETRY = 1e-10  # of the two diagonal entries' geometric mean


@refuses_out_of_memory
def sparse_cholesky(matrix: Any, shift: float = 0.0) -> SparseCholesky:
    """Factorise a sparse positive definite A + shift·I as PLDL′P′.

    The permutation P is an approximate minimum degree order (Amestoy, Davis and Duff 1996), which
    keeps L sparse. The factorisation is supernodal and serial, and releases the GIL.

    Parameters
    ----------
    matrix : (n, n) SciPy sparse array or matrix
        A, symmetric, with both triangles stored. A stored zero counts as part of its pattern.
    shift : float
        It is added to the diagonal.

    Returns
    -------
    SparseCholesky
        Its `refactor` takes another shift or other values without ordering the pattern again.

    Raises
    ------
    InputError
        If A + shift·I is not square, finite, symmetric and positive definite, or its factor would
        not fit in memory.
    InputTypeError
        If `matrix` is not a sparse matrix of real numbers.

    Examples
    --------
    >>> from scipy import sparse
    >>> chain = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3, 3))
    >>> factor = sparse_cholesky(chain)
    >>> factor.solve([1.0, 0.0, 1.0]).round(9).tolist()
    [1.0, 1.0, 1.0]
    >>> factor.selected_inverse().diagonal().round(9).tolist()
    [0.75, 1.0, 0.75]
    """
    checked = _symmetric(matrix)
    pattern = checked.copy()
    pattern.data[:] = 1.0
    analysis = Elimination.of(pattern + pattern.T)
    assert analysis is not None  # there is no limit on its work
    return SparseCholesky(analysis, _values(analysis, checked), shift)


class SparseCholesky:
    """The factorisation PLDL′P′ of a sparse matrix plus a shift, from `sparse_cholesky`.

    Attributes
    ----------
    log_determinant : float
        That of the shifted matrix.
    order : (n,) integer array
        The rows in their order of elimination.
    n_entries : int
        The entries of L, with its diagonal.
    """

    def __init__(self, analysis: Elimination, values: Floats, shift: float) -> None:
        self._analysis, self._values = analysis, values
        shifted = values + analysis.diagonal_of(as_number("shift", shift))
        error = _ROUNDING * np.abs(shifted[analysis.on_diagonal])
        self._factor = SparseFactor(analysis, shifted, error)
        if len(bad := np.flatnonzero(~(self._factor.pivots[analysis.order, 0] > 0))):
            raise InputError(
                "The matrix must be positive definite, but it is singular or indefinite: the pivot "
                f"of row {analysis.order[bad[0]]:,} is not positive. Use a larger shift."
            )
        self.log_determinant = self._factor.log_determinant
        self.order: Ints = read_only(analysis.order.astype(np.int64))
        self.n_entries = len(analysis.rows)

    def refactor(self, matrix: Any = None, shift: float = 0.0) -> SparseCholesky:
        """Factorise another matrix, or the same one at another shift, in the same order.

        Parameters
        ----------
        matrix : (n, n) SciPy sparse array or matrix, optional
            Its nonzero entries must lie on the pattern of this factor, which holds that of the
            first matrix. By default this factor's own, without its shift.
        shift : float
            It is added to the diagonal.

        Returns
        -------
        SparseCholesky
            A new factorisation. This one is unchanged.

        Raises
        ------
        InputError
            As `sparse_cholesky` does, and if the matrix has another size or pattern.
        """
        values = self._values if matrix is None else _values(self._analysis, _symmetric(matrix))
        return SparseCholesky(self._analysis, values, shift)

    def solve(self, rhs: ArrayLike) -> Floats:
        """Solve the shifted system, for eight right-hand sides in each sweep over the factor.

        Parameters
        ----------
        rhs : (n,) or (n, k) array
            One right-hand side, or k of them.

        Returns
        -------
        array
            In the shape of `rhs`.

        Raises
        ------
        InputError
            If `rhs` has the wrong shape or is not finite.
        """
        given, n = require_finite("rhs", as_floats("rhs", rhs)), self._analysis.size
        if given.ndim not in (1, 2) or len(given) != n:
            raise InputError(
                f"rhs must have {n:,} rows, as the matrix has, not shape {given.shape}."
            )
        return self._factor.solve(given if given.ndim == 2 else given[:, None]).reshape(given.shape)

    def selected_inverse(self) -> Sparse:
        """Compute the inverse on the pattern of the factor, for about the cost of factorising.

        That pattern holds the diagonal and every entry of the matrix. So for any B on it, the trace
        of A⁻¹B is the sum of the entries of `selected_inverse().multiply(B)`. The method is that of
        Takahashi, Fagan and Chen (1973).

        Returns
        -------
        (n, n) SciPy array of compressed rows
            Symmetric. An entry that it does not store is unknown, and not zero.
        """
        return self._analysis.matrix_of(self._factor.selected_inverse()[0, 0])

    def __repr__(self) -> str:
        return f"SparseCholesky({self._analysis.size:,} rows, {self.n_entries:,} entries)"


def _symmetric(matrix: Any) -> Sparse:
    """A checked float64 copy in compressed rows, with no entry twice."""
    sparse = sparse_module()
    if not sparse.issparse(matrix) or matrix.dtype.kind not in "biuf":
        given = f"one of {matrix.dtype}" if sparse.issparse(matrix) else type(matrix).__name__
        raise InputTypeError(f"matrix must be a SciPy sparse matrix of real numbers, not {given}.")
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1] < 2**31:
        raise InputError(f"matrix must be square and not empty, but its shape is {matrix.shape}.")
    copy = sparse.csr_array(matrix.astype(np.float64), copy=True)
    copy.sum_duplicates()
    require_finite("matrix", copy.data)
    gaps, roots = (copy - copy.T).tocoo(), np.sqrt(np.abs(copy.diagonal()))
    if len(
        bad := np.flatnonzero(np.abs(gaps.data) > _ASYMMETRY * roots[gaps.row] * roots[gaps.col])
    ):
        j, k = gaps.row[bad[0]], gaps.col[bad[0]]
        raise InputError(
            f"matrix must be symmetric, with both triangles stored, but entry ({j}, {k}) is "
            f"{copy[j, k]:g} and entry ({k}, {j}) is {copy[k, j]:g}."
        )
    return copy


def _values(analysis: Elimination, matrix: Sparse) -> Floats:
    values = analysis.values_of(matrix) if matrix.shape[0] == analysis.size else None
    if values is None:
        raise InputError(
            "refactor takes a matrix of the same size, with no entry off the first one's pattern. "
            "Call sparse_cholesky for another."
        )
    return values
