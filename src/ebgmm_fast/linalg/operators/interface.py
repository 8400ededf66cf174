"""What a fit asks of a symmetric (m, m) matrix A: products, a trace, and inverses of A + sI.

The inverses are restricted to the complement of a few orthonormal `directions`, (m, k). With K an
orthonormal basis of that complement,

    R(s) = K(K′(A + sI)K)⁻¹K′,    and λ stands for the eigenvalues of K′AK.

A λ + s at or below the `floor`, (1,), is rounding error. With V for the matrix and [G, 1] for the
directions, R(s) is the inverse in the shrinkage matrix Π of Kline (2026), section 7.3.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from ...support.arrays import Floats, Numbers
from ..implicit import Matrix


class Factor(Protocol):
    """A factorisation of A. Unless it has full rank, nothing else of it may be used."""

    @property
    def is_full_rank(self) -> bool:
        """Whether A is nonsingular."""

    def solve(self, x: Floats) -> Floats:
        """Compute A⁻¹x for x of shape (m, k)."""

    def inverse(self) -> Matrix:
        """Form A⁻¹."""


class Inverse(ABC):
    """R(s) at one shift. If it `is_singular`, nothing else of it may be used."""

    is_singular = False

    @abstractmethod
    def times(self, columns: Floats) -> Floats:
        """Compute R · columns, for columns of shape (m, j)."""

    @abstractmethod
    def diagonal(self, basis: Matrix | None = None) -> Floats:
        """The diagonal of D′RD for the (m, m₀) `basis` D that A was taken in, or None if none."""

    def times_after(self, operator: "Operator", columns: Floats) -> Floats:
        """Compute RA · columns, for the `operator` A that this was made from."""
        return self.times(operator @ columns)

    def trace(self) -> Floats:
        """The trace of R, which no basis changes."""
        return self.diagonal(None).sum(axis=-1)


class Forms(NamedTuple):
    """What a likelihood needs of R(s) and of k columns Y, at each of several shifts s."""

    log_determinant: Floats  # (shifts,): of K′(A + sI)K, up to a constant that is free of s
    trace: Floats  # (shifts,): tr R
    of_inverse: Floats  # (shifts, k, k): Y′RY
    of_squared_inverse: Floats  # (shifts, k, k): Y′R²Y

    def without(self, count: int, precisions: Numbers = 0.0) -> "Forms":
        """The forms of the other columns, once the first `count` have joined the directions.

        Those columns F join with an infinite variance, or with the inverse of their `precisions`
        J. By Woodbury's identity, R then becomes R - RF(J + F′RF)⁻¹F′R.
        """
        if not count:
            return self
        first, second, t = self.of_inverse, self.of_squared_inverse, count
        core = precisions + first[:, :t, :t]
        inverse = np.linalg.inv(core)
        fitted = inverse @ first[:, :t, t:]
        mixed = second[:, t:, :t] @ fitted
        return Forms(
            self.log_determinant + np.linalg.slogdet(core).logabsdet,
            self.trace - (inverse * second[:, :t, :t]).sum(axis=(1, 2)),
            first[:, t:, t:] - first[:, t:, :t] @ fitted,
            second[:, t:, t:] - mixed - mixed.mT + fitted.mT @ second[:, :t, :t] @ fitted,
        )


class Profile(NamedTuple):
    """The `Forms` of some columns Y as a function of s, with bounds on where they bend.

    Eigenvectors whose λ is rounding error are left out of all of it.
    """

    forms: Callable[[Floats], Forms]
    trace_of_square: Callable[[float], float]  # tr R(s)²
    squares: Floats  # (k, k): at least Y′KK′Y
    least: float  # near the least λ, or below it
    total: float  # at least the sum of the λ
    rank: int  # the number of λ that count
    left_out: int = 0  # and of those that do not


class Inverses(ABC):
    """R(s) for many shifts s, each from 0 to inf. It is NaN where K′(A + sI)K is singular."""

    @abstractmethod
    def solve(self, s: Floats, columns: Floats) -> Floats:
        """Compute R(s)X, (m, j), for j shifts and one column, or one shift and j columns."""

    def bilinear(self, s: Floats, left: Floats, right: Floats) -> Floats:
        """Compute x′R(s)y for each shift and each pair of matching columns: (shifts, j)."""
        found = [np.vecdot(left.T, self.solve(each[None], right).T) for each in s]
        return np.reshape(found, (len(s), left.shape[1]))

    @abstractmethod
    def profiles(self, columns: Floats) -> list[Profile]:
        """The profile of some columns (m, k): one, or one for each problem of a stack."""


class Traces(Protocol):
    """Traces of R(s) with some symmetric matrices C_a, which have the form that A has."""

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that the traces take at one shift."""

    def single(self, s: float) -> Floats:
        """Compute tr RC_a for each matrix."""

    def paired(self, s: float) -> Floats:
        """Compute tr RC_aRC_b for each pair of matrices."""


class DefiniteInverses(ABC):
    """R(s) for many shifts, of one matrix A that is known to be positive definite.

    `rank` is that of R. `least` is near the least λ or below it, and `is_precise` says whether
    that λ can be told from rounding error.
    """

    rank: int
    is_precise: bool
    least: float

    @abstractmethod
    def at(self, s: float) -> Inverse:
        """R(s) at one shift."""

    @abstractmethod
    def profile(self, columns: Floats) -> Profile:
        """The profile of some columns (m, k)."""

    @abstractmethod
    def traces(self, matrices: Sequence[Matrix]) -> Traces:
        """Prepare the traces of R(s) with some matrices, for any s."""


class Metric(ABC):
    """A symmetric matrix A that weighs errors, as W does. Under `@` it stands in for an array."""

    __array_ufunc__ = None  # so that NumPy hands `array @ self` over
    matrix: Matrix

    def __matmul__(self, other: Floats) -> Floats:
        return self.matrix @ other

    def __rmatmul__(self, other: Floats) -> Floats:
        return other @ self.matrix

    @property
    @abstractmethod
    def scale(self) -> Floats:
        """The diagonal of A, or something near enough to it to set tolerances: (m,)."""

    @abstractmethod
    def root(self, tolerance: float) -> Matrix | None:
        """An R with m rows and RR′ = A; or None if, scaled, A has a pivot under `tolerance`."""


class Operator(Metric):
    """A symmetric positive semidefinite matrix A, such as a covariance."""

    def trace(self) -> Floats:
        """The trace of A."""
        return self.scale.sum(axis=-1)

    @abstractmethod
    def trace_with(self, other: Matrix) -> float:
        """The trace of A times another symmetric matrix."""

    @abstractmethod
    def factor(self, tolerance: float, scale: Floats | None = None) -> Factor:
        """Factorise A. A pivot under `tolerance` times `scale`, or A's own, counts as zero."""

    def is_indefinite(self, factor: Factor, scale: Floats) -> bool:
        """Whether A, of which this is the `factor`, has a negative eigenvalue after all.

        Only an array can, since any other form is the package's own.
        """
        return False

    @abstractmethod
    def inverse(self, directions: Floats, s: Numbers, floor: Floats) -> Inverse:
        """Factorise R(s) at one shift."""

    @abstractmethod
    def inverses(self, directions: Floats, floor: Floats) -> Inverses:
        """Prepare R(s) for many shifts."""

    @abstractmethod
    def definite_inverses(self, directions: Floats) -> DefiniteInverses:
        """Prepare R(s) for many shifts, and traces with it, if A is known to be definite."""


class Refactorised(Inverses):
    """R(s) from a factorisation at each shift, for a matrix that is too large to decompose."""

    def __init__(self, operator: Operator, directions: Floats, floor: Floats) -> None:
        self._operator, self._directions, self._floor = operator, directions, floor

    def solve(self, s: Floats, columns: Floats) -> Floats:
        """Compute R(s)X, as `Inverses.solve` does."""
        return np.hstack([self._solve(each, columns) for each in s])

    def _solve(self, s: float, columns: Floats) -> Floats:
        if s == np.inf:
            return np.zeros_like(columns)
        inverse = self._operator.inverse(self._directions, s, self._floor)
        return np.full_like(columns, np.nan) if inverse.is_singular else inverse.times(columns)


def at_each_shift(forms_at: Callable[[float], Sequence[Numbers]]) -> Callable[[Floats], Forms]:
    """Turn a costly function of one shift, which gives the four forms, into one of many.

    It keeps every result, since a search comes back to the same shifts.
    """
    kept = cache(forms_at)
    return lambda s: Forms(*map(np.array, zip(*map(kept, s.tolist()), strict=True)))


def trace_of_square_from(forms: Callable[[Floats], Forms], s: float, step: float) -> float:
    """tr R(s)², as minus the slope at s of a polynomial through tr R at six shifts just above."""
    traces = forms(s + step * np.arange(1, 7)).trace
    return float(np.polyfit(np.arange(1, 7), traces, 5)[-2] / -step)
