"""A semidefinite matrix such as V, behind one interface whatever form it is held in.

A new form is a file here that subclasses `Operator`, and a line in `operator_of`.
"""

from ..implicit import Matrix, as_dense
from ..low_rank import SparsePlusLowRank
from ..sparse_gram import Gram, Sandwich
from .dense_form import DenseOperator
from .interface import (
    DefiniteInverses,
    Factor,
    Forms,
    Inverse,
    Inverses,
    Metric,
    Operator,
    Profile,
    Traces,
)
from .low_rank_form import LowRankOperator
from .sparse_form import GramMetric, SparseOperator

__all__ = [
    "DefiniteInverses",
    "Factor",
    "Forms",
    "Inverse",
    "Inverses",
    "Metric",
    "Operator",
    "Profile",
    "Traces",
    "metric_of",
    "operator_of",
]


def operator_of(matrix: Matrix) -> Operator:
    """Wrap a symmetric matrix, or a stack of arrays, in the operator that suits its form."""
    if isinstance(matrix, SparsePlusLowRank):
        return LowRankOperator(matrix)
    if isinstance(matrix, Sandwich):
        return SparseOperator(matrix)
    return DenseOperator(as_dense(matrix))


def metric_of(matrix: Matrix) -> Metric:
    """Wrap a weight matrix, of which less is asked than of an operator."""
    return GramMetric(matrix) if isinstance(matrix, Gram) else operator_of(matrix)
