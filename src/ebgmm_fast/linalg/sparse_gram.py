"""A sparse semidefinite matrix minus a thin one, and the matrices made of it and of its inverse.

This is Z̃′Z̃ when cells are crossed with a large effect. Its sparse part S₀ is then a graph
Laplacian, or much like one, with a null vector on each connected component. To solve with it, the
factorisation leaves out ("grounds") one node for each null vector. That is only a way to solve:
the moments are taken in an orthonormal basis of the range, which favours no node.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..support.arrays import Floats, Ints, Mask
from ..support.memory import require_memory
from .implicit import Implicit, Matrix, Sparse, as_dense, sparse_module
from .low_rank import SparsePlusLowRank, scale_rows, thin_spectrum
from .reflections import Reflections
from .sparse_factor import Elimination, SparseFactor
from .woodbury import MinusLowRank, involved_in

# A sparse fit costs about as much as a dense one whose m³ is so many times its `Elimination.work`.
_DENSE_ADVANTAGE = 200
_MOST_WORK = 1e11  # which is some ten minutes for a fit
_PIVOT_SHARE = 0.1  # of the tolerance, since the probes measure a pivot's scale only roughly


def most_work(size: int) -> float:
    """The `Elimination.work` beyond which dense algebra is faster, or both take too long."""
    return min(size**3 / _DENSE_ADVANTAGE, _MOST_WORK)


class SparseMinusLowRank(MinusLowRank):
    """S = S₀ - UU′ on the `kept` coordinates, and zero on the others.

    `analysis` is that of a pattern that holds S₀, if one has been made. The other arguments are
    those of `MinusLowRank`, and all but the analysis are kept as `arguments`.

    Attributes
    ----------
    sparse : (m, m) sparse array
        S₀.
    factor : SparseFactor
        Of S₀.
    is_free : (m,) boolean array
        Which nodes are kept and not grounded.
    """

    def __init__(
        self,
        sparse: Sparse,
        low_rank: Floats,
        kept: Mask,
        scale: Floats,
        tolerance: float,
        noise: Floats,
        analysis: Elimination | None = None,
    ) -> None:
        self.sparse, self.low_rank, self.kept = masked(sparse, kept), low_rank * kept[:, None], kept
        self.arguments = self.sparse, self.low_rank, kept, scale, tolerance, noise
        self._analyses = [] if analysis is None else [analysis]
        self.analysis, (self.values,) = self.on_one_pattern()
        error = _PIVOT_SHARE * tolerance * scale
        self.factor = SparseFactor(self.analysis, self.values.copy(), error)
        self.is_free, self._lengths = self.factor.pivots[:, 0] != 0, np.sqrt(scale)[:, None]
        super().__init__(self.low_rank, scale, tolerance, noise)

    @property
    def nullity(self) -> int:
        """The null vectors of S on the kept coordinates."""
        return int(self.kept.sum() - self.is_free.sum()) + self._joint_nulls.shape[1]

    def on_one_pattern(self, *others: Sparse) -> tuple[Elimination, list[Floats]]:
        """An analysis that holds S₀ and some other matrices, and the values of each on it."""
        found = self._on_one_pattern(others, np.inf)
        assert found is not None
        return found

    def can_factorise(self, meat: Matrix) -> bool:
        """Whether the inverses of a sandwich with this meat would stay sparse."""
        if not isinstance(meat, SparsePlusLowRank):
            return False
        limit = max(most_work(len(self.kept)), self.analysis.work)
        return self._on_one_pattern((masked(meat.sparse, self.kept),), limit) is not None

    def sandwich(self, meat: Matrix) -> Matrix:
        """S⁻¹ · meat · S⁻¹, which is formed only if the meat is an array."""
        if isinstance(meat, np.ndarray):
            return self.solve(self.solve(meat).T)
        return Sandwich(self, meat=meat)

    def matrix(self, is_low_rank: bool) -> Matrix:
        """S, formed unless `is_low_rank`."""
        return Gram(self) if is_low_rank else Gram(self).toarray()

    def inverse(self, is_low_rank: bool) -> Matrix:
        """S⁻¹, formed unless `is_low_rank`."""
        return Sandwich(self) if is_low_rank else Sandwich(self).toarray()

    def selected_inverse(self, is_low_rank: bool, kept: Mask) -> SparsePlusLowRank:
        """S⁻¹ on the pattern of the factor, by selected inversion."""
        inverse = self.analysis.matrix_of(self.factor.selected_inverse()[0, 0])
        return SparsePlusLowRank(inverse, self.thin * self.gains, self.thin)

    def collinear(self) -> Mask:
        """Mark the coordinates that take part in a linear dependence."""
        return self.null_layers.any(axis=1) | involved_in(self._joint_nulls, self._lengths)

    def range_basis(self, kept: Mask) -> Reflections:
        """Orthonormal rows that span the range of S, on the coordinates that it keeps."""
        return self._basis

    def rank_of(self, columns: Mask, tolerance: float) -> int:
        """The rank of a part of S, by another sparse factorisation with this one's tolerance."""
        sparse, low_rank, kept, *others = self.arguments
        part = SparseMinusLowRank(sparse, low_rank, kept & columns, *others, self.analysis)  # type: ignore[call-arg,arg-type]
        return int(part.kept.sum()) - part.nullity

    def in_basis(self, matrix: Matrix, kept: Mask, basis: Matrix | None) -> Matrix:
        """Take a matrix that this object made to the basis of the range of S."""
        if isinstance(matrix, _OfGram):
            return replace(matrix, basis=self._basis)
        return super().in_basis(as_dense(matrix), kept, basis)

    def root_times(self, x: Floats, is_transposed: bool) -> Floats:
        """Tx or T′x, for the T with T′T = S⁻¹ that follows from Woodbury's identity."""
        overlaps = np.vecdot(self._directions.T, self._directions.T)
        shares = self.gains / (1 + np.sqrt(np.maximum(1 + self.gains * overlaps, 0.0)))
        x = x if is_transposed else self._whiten(x)
        x = x + self._directions @ (shares[:, None] * (self._directions.T @ x))
        return self._unwhiten(x) if is_transposed else x

    def project(self, x: Floats) -> Floats:
        """Project the columns x on the range of S₀."""
        x = x * self.kept[:, None]
        nulls, transposed = self._null_vectors
        x -= nulls @ (transposed @ x)
        return x

    @cached_property
    def components(self) -> Ints:
        """The connected component of S₀ that each node lies in."""
        from scipy.sparse.csgraph import connected_components  # slow to import

        return connected_components(self.sparse, directed=False)[1].astype(np.int64)

    @cached_property
    def null_layers(self) -> Floats:
        """Orthonormal null vectors of S₀, with the jth of every component together in column j."""
        layers = np.zeros((len(self.kept), max((q.shape[2] for _, q in self._blocks), default=0)))
        for members, vectors in self._blocks:
            layers[members, : vectors.shape[2]] = vectors
        return layers

    @cached_property
    def joint_nulls(self) -> Floats:
        """Orthonormal null vectors of S that lie in the range of S₀."""
        return np.linalg.qr(self.project(self._joint_nulls)).Q

    @cached_property
    def _blocks(self) -> list[tuple[Ints, Floats]]:
        """The null vectors of S₀, in stacks of components that have as many of them and as long."""
        grounded, of_node = np.flatnonzero(self.kept & ~self.is_free), self.components
        grounded = grounded[np.argsort(of_node[grounded], kind="stable")]
        counts = np.bincount(of_node[grounded], minlength=of_node.max() + 1)
        subject = f"Finding {counts.max():,} linear dependences among linked moments"
        require_memory(12 * len(of_node) * counts.max(), subject, "Pool the smallest cells.")
        units = np.zeros((len(of_node), counts.max()))
        units[
            grounded, np.arange(len(grounded)) - (counts.cumsum() - counts)[of_node[grounded]]
        ] = 1
        layers = self.factor.null_vectors(units)
        loadings = np.abs(layers) * self._lengths
        largest = np.zeros((len(counts), counts.max()))
        np.maximum.at(largest, of_node, loadings)
        nodes = np.flatnonzero((loadings > 1e-13 * largest[of_node]).any(axis=1))
        sizes = np.bincount(of_node[nodes], minlength=len(counts))
        kinds = (sizes * (counts.max() + 1) + counts)[of_node[nodes]]
        order = np.lexsort([of_node[nodes], kinds])
        blocks = []
        for each in np.split(nodes[order], np.flatnonzero(np.diff(kinds[order])) + 1):
            if len(each):
                members = each.reshape(-1, sizes[of_node[each[0]]])
                blocks.append(
                    (members, np.linalg.qr(layers[members, : counts[of_node[each[0]]]]).Q)
                )
        return blocks

    @cached_property
    def _null_vectors(self) -> tuple[Sparse, Sparse]:
        nulls = self._basis_of_sparse.removed
        whole = sparse_module().eye_array(len(self.kept), format="csc")[:, self.kept] @ nulls
        return whole.tocsr(), whole.T

    @cached_property
    def _basis_of_sparse(self) -> Reflections:
        places = self.kept.cumsum() - 1
        groups = [(places[members], vectors) for members, vectors in self._blocks]
        return Reflections.identity(int(self.kept.sum())).without(groups)

    @cached_property
    def _basis(self) -> Reflections:
        basis = self._basis_of_sparse
        if not self._joint_nulls.size:
            return basis
        joint = basis @ self._joint_nulls[self.kept]
        (members,) = np.nonzero(involved_in(joint, self._lengths[self.kept][basis.origins]))
        return basis.without([(members[None], joint[None, members])])

    def _on_one_pattern(
        self, others: tuple[Sparse, ...], limit: float
    ) -> tuple[Elimination, list[Floats]] | None:
        for analysis in self._analyses:
            is_own = analysis is vars(self).get("analysis")
            first = self.values if is_own else analysis.values_of(self.sparse)
            values = [
                each for each in (first, *map(analysis.values_of, others)) if each is not None
            ]
            if len(values) > len(others):
                return analysis, values
        union = sum(map(abs, others), abs(self.sparse))
        if (wider := Elimination.of(union + union.T, limit)) is None:
            return None
        self._analyses.append(wider)
        return self._on_one_pattern(others, limit)

    def _whiten(self, x: Floats) -> Floats:
        return self.factor.whiten(x)

    def _unwhiten(self, x: Floats) -> Floats:
        return self.factor.unwhiten(x)


def masked(matrix: Sparse, kept: Mask) -> Sparse:
    """A copy of a sparse matrix that has no entry in the rows and columns that are not `kept`."""
    copy: Sparse = scale_rows(kept.astype(np.float64), matrix).copy()
    copy.data *= kept[copy.indices]
    copy.eliminate_zeros()
    return copy


@dataclass(frozen=True, eq=False)
class _OfGram(Implicit):
    """A symmetric A times `multiple`. With a `basis` D of the kept coordinates it is DAD′."""

    gram: SparseMinusLowRank
    multiple: float = 1.0
    basis: Reflections | None = None

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.gram.kept) if self.basis is None else self.basis.shape[0]
        return size, size

    @property
    def mT(self) -> Self:
        return self

    @property
    def origins(self) -> Ints:
        """The coordinate of S that each row stands nearest to."""
        if self.basis is None:
            return np.arange(len(self.gram.kept))
        return np.flatnonzero(self.gram.kept)[self.basis.origins]

    def up(self, x: Floats) -> Floats:
        """Take columns from this matrix's coordinates to all m of S."""
        if self.basis is None:
            return x
        whole = np.zeros((len(self.gram.kept), x.shape[1]))
        whole[self.gram.kept] = self.basis.mT @ x
        return whole

    def down(self, x: Floats) -> Floats:
        """Take columns from all m coordinates of S to this matrix's."""
        return x if self.basis is None else self.basis @ x[self.gram.kept]

    @abstractmethod
    def whole_times(self, x: Floats) -> Floats:
        """Multiply columns by A, with its multiple, in the coordinates of S."""

    def __mul__(self, factor: float) -> Self:
        return replace(self, multiple=self.multiple * factor)

    def __matmul__(self, other: Any) -> Floats:
        x = as_dense(other)
        return self.down(self.whole_times(self.up(x.reshape(len(x), -1)))).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class Gram(_OfGram):
    """A multiple of S itself."""

    def whole_times(self, x: Floats) -> Floats:
        """Multiply columns by S."""
        gram = self.gram
        return self.multiple * (gram.sparse @ x - gram.low_rank @ (gram.low_rank.T @ x))


@dataclass(frozen=True, eq=False)
class Sandwich(_OfGram):
    """A multiple of S⁻¹ · meat · S⁻¹; or of S⁻¹, if there is no `meat`."""

    meat: Implicit | None = None

    def whole_times(self, x: Floats) -> Floats:
        """Multiply columns by the sandwich, with one solve for each slice of bread."""
        solved = self.multiple * self.gram.solve(x)
        return solved if self.meat is None else self.gram.solve(self.meat @ solved)

    @cached_property
    def parts(self) -> "SandwichParts":
        """The matrix as S₀⁻¹B₀S₀⁻¹ plus a thin product, on the range of S₀."""
        gram, meat = self.gram, self.meat
        if meat is None:
            return SandwichParts(
                gram.sparse * self.multiple, gram.project(gram.thin), gram.gains * self.multiple
            )
        assert isinstance(meat, SparsePlusLowRank)
        sparse, solve = masked(meat.sparse, gram.kept), gram.factor.solve
        # S⁻¹ = S₀⁻¹ + YY′ with Y = `thin` times the roots of its gains, and B = B₀ + left · right′.
        weighted = gram.thin * gram.gains
        moved = meat @ weighted
        crossed = solve(moved) + weighted @ (gram.thin.T @ moved) / 2
        left = np.hstack([solve(meat.left), crossed, gram.thin])
        right = np.hstack([solve(meat.right), gram.thin, crossed])
        gains, vectors = thin_spectrum(gram.project(left), gram.project(right))
        return SandwichParts(sparse * self.multiple, vectors, gains * self.multiple)


class SandwichParts(NamedTuple):
    """The matrix S₀⁻¹B₀S₀⁻¹ + vectors · diag(gains) · vectors′."""

    sparse_meat: Sparse  # B₀
    vectors: Floats
    gains: Floats
