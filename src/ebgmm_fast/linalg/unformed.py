"""A sum of cross-products that would be too large to form."""

from dataclasses import dataclass, replace
from typing import Any

from ..support.arrays import Floats
from .implicit import Implicit, Sparse, as_dense


@dataclass(frozen=True, eq=False)
class Unformed(Implicit):
    """The symmetric matrix multiple · X′X for X = rows · coefficients, plus any `others`."""

    rows: Sparse
    coefficients: Implicit
    multiple: float = 1.0
    others: tuple[Implicit, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.coefficients.shape[1], self.coefficients.shape[1]

    @property
    def mT(self) -> "Unformed":
        """The matrix itself."""
        return self

    def plus(self, other: Implicit) -> "Unformed":
        """The sum with another symmetric matrix."""
        return replace(self, others=(*self.others, other))

    def __mul__(self, factor: float) -> "Unformed":
        others: Any = tuple(each * factor for each in self.others)
        return replace(self, multiple=self.multiple * factor, others=others)

    def __matmul__(self, other: Any) -> Floats:
        x = as_dense(other)
        product = self.coefficients.mT @ (self.rows.T @ (self.rows @ (self.coefficients @ x)))
        return sum((each @ x for each in self.others), self.multiple * product)
