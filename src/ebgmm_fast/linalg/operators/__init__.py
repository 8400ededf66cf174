"""A semidefinite matrix such as V, behind one interface whatever form it is held in.

A new form is a file here that subclasses `Operator`, and a line in `operator_of`.
"""

from ..implicit import Matrix, as_dense
from ..low_rank import SparsePlusLowRank
from .dense_form import DenseOperator
from .interface import DefiniteInverses, Factor, Forms, Inverse, Inverses, Operator, Profile, Traces
from .low_rank_form import LowRankOperator

__all__ = [
    "DefiniteInverses",
    "Factor",
    "Forms",
    "Inverse",
    "Inverses",
    "Operator",
    "Profile",
    "Traces",
    "operator_of",
]


def operator_of(matrix: Matrix) -> Operator:
    """Wrap a symmetric matrix, or a stack of arrays, in the operator that suits its form."""
    if isinstance(matrix, SparsePlusLowRank):
        return LowRankOperator(matrix)
    return DenseOperator(as_dense(matrix))
