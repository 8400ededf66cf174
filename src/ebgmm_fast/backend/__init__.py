"""The code that `iv` runs, on plain arrays, for other packages to build on.

Every function checks its arguments, raises `InputError` or `InputTypeError` for bad ones, and
leaves them unchanged. Results are float64, and bit-identical for any number of threads.

cell_moments
    Each cell's weight, means and co-moments, in one pass. `@njit` functions can call it.
cross_products
    The cross-products of columns from which fixed effects are absorbed.
woodbury_solve
    Solve with a diagonal matrix minus one of low rank.
sparse_cholesky
    Factorise a sparse matrix: solves, its determinant and selected entries of its inverse.
shrinkage
    The shrinkage operator Π(s) of Kline (2026), for any s, from one decomposition.
"""

from ..inference.shrinkage import Shrinkage
from ..kernels.cell_moments import CellMoments
from .absorbing import AbsorbedProducts, cross_products
from .cells import cell_moments
from .factorising import SparseCholesky, sparse_cholesky
from .matrices import shrinkage, woodbury_solve

__all__ = [
    "AbsorbedProducts",
    "CellMoments",
    "Shrinkage",
    "SparseCholesky",
    "cell_moments",
    "cross_products",
    "shrinkage",
    "sparse_cholesky",
    "woodbury_solve",
]
