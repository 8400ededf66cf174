"""A fitted GMM model, in the terms the repair needs."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..linalg.implicit import Implicit, Matrix
from ..support.alignment import Labelled, common_order, require_one_numbering
from ..support.arrays import Floats, as_floats, read_only
from ..support.errors import InputError, Note, counted
from ..support.memory import refuses_out_of_memory
from ..support.tabular import values_of
from .provenance import Provenance


class Matrices(NamedTuple):
    """W, V and the basis as they are held: as arrays, or as sparse plus low rank."""

    weight: Matrix  # (m, m)
    cov: Matrix  # (m, m)
    basis: Matrix | None  # (m, m₀)


def _as_array(name: str) -> Any:
    """An attribute that gives one of the `Matrices` as an array, formed when first asked for."""

    @refuses_out_of_memory
    def formed(moments: Moments) -> Floats | None:
        matrix = getattr(moments._matrices, name)
        return read_only(matrix.toarray()) if isinstance(matrix, Implicit) else matrix

    return cached_property(formed)


@dataclass(frozen=True, init=False, eq=False, repr=False, kw_only=True)
class Moments:
    """A fitted GMM model with m moments and p parameters, to pass to `repair`.

    Each argument becomes a read-only attribute of the same name. Shapes and values are checked by
    `repair`, not here. A pandas, Polars, Arrow or xarray argument is aligned by its labels, to
    `labels` and `param_names` or else to those of `values` and `params`. A table's one column of
    text labels its rows. Labels that match only in part are refused, and an axis that shares none
    keeps its order.

    Parameters
    ----------
    params : (p,) array
        The estimate θ̂.
    values : (m,) array
        The sample moments ĝ(θ̂), as means: not multiplied by √n.
    jacobian : (m, p) array
        G = ∂ĝ/∂θ at θ̂, of full column rank. With one parameter, a vector will do.
    weight : (m, m) array
        The positive definite W of the objective ĝ′Wĝ that θ̂ minimises.
    cov : (m, m) array
        V, the positive semidefinite covariance of √n·ĝ.
    nobs : int
        The sample size n.
    param_names : sequence of str, optional
        By default "theta0", "theta1" and so on.
    labels : sequence, optional
        A name for each original moment. By default 0, 1 and so on. `iv` labels a moment by its
        cell, in sorted order: a tuple if there are several cell columns, with the instrument's name
        last if there are several instruments, and the set's title first if there are several sets.
    basis : (m, m₀) array, optional
        Orthonormal rows D, if the moments above are combinations Dĝ₀ of m₀ original moments and it
        is the errors of ĝ₀ that are exchangeable.
    source : Provenance, optional
        Filled in by the package's own models, for the summary. Leave it out.

    Raises
    ------
    InputError
        If the arguments' labels cannot be aligned.
    InputTypeError
        If an array does not hold real numbers.
    """

    params: Floats
    values: Floats
    jacobian: Floats
    weight: Floats = _as_array("weight")  # noqa: RUF009
    cov: Floats = _as_array("cov")  # noqa: RUF009
    nobs: int
    param_names: tuple[str, ...]
    labels: tuple[Hashable, ...]
    basis: Floats | None = _as_array("basis")  # noqa: RUF009
    source: Provenance
    _matrices: Matrices = field(init=False)

    @refuses_out_of_memory
    def __init__(
        self,
        params: ArrayLike,
        values: ArrayLike,
        jacobian: ArrayLike,
        weight: ArrayLike | Implicit,
        cov: ArrayLike | Implicit,
        nobs: float,
        *,
        param_names: Sequence[str] | None = None,
        labels: Sequence[Hashable] | None = None,
        basis: ArrayLike | Implicit | None = None,
        source: Provenance | None = None,
    ) -> None:
        names = [param_names] if isinstance(param_names, str) else param_names
        names, labels = (None if each is None else values_of(each) for each in (names, labels))
        given = params, values, jacobian, weight, cov, basis
        if not all(each is None or isinstance(each, np.ndarray | Implicit) for each in given):
            params, values, jacobian, weight, cov, basis = _aligned(given, names, labels)
        params = np.atleast_1d(as_floats("params", params))
        values, jacobian = as_floats("values", values), as_floats("jacobian", jacobian)
        held_basis = None if basis is None else _held("basis", basis)
        if names is None:
            names = [f"theta{k}" for k in range(params.size)]
        if labels is None:
            labels = range(values.size if held_basis is None else (1, *held_basis.shape)[-1])
        assign = partial(object.__setattr__, self)  # the class is frozen
        assign("params", params)
        assign("values", values)
        assign("jacobian", jacobian[:, None] if jacobian.ndim == 1 else jacobian)
        assign("nobs", int(nobs) if isinstance(nobs, float) and nobs.is_integer() else nobs)
        assign("param_names", tuple(map(str, names)))
        assign("labels", tuple(labels))
        assign("source", source or Provenance())
        assign("_matrices", Matrices(_held("weight", weight), _held("cov", cov), held_basis))

    def _replace(self, **changes: Any) -> Moments:
        """Copy with changes, as `dataclasses.replace` does, but keep matrices in low-rank form."""
        return replace(self, **self._matrices._asdict() | changes)

    def _with_source(self, *notes: Note, **changes: Any) -> Moments:
        """Copy with more notes, and with changes to the facts about the sample."""
        notes = (*self.source.notes, *notes)
        sample = replace(self.source.sample, **changes)
        return self._replace(source=replace(self.source, notes=notes, sample=sample))

    def __repr__(self) -> str:
        return f"Moments(m={self.values.size}, p={self.params.size}, nobs={self.nobs})"


def _aligned(
    given: tuple[Any, ...], names: Sequence[str] | None, labels: Sequence[Hashable] | None
) -> tuple[Any, ...]:
    """Put the arrays that have labels in one order of the parameters, and one of the moments."""
    params, values, jacobian, weight, cov, basis = (
        Labelled.of(name, each, is_symmetric=name in ("weight", "cov"))
        for name, each in zip(
            ("params", "values", "jacobian", *Matrices._fields), given, strict=True
        )
    )
    has_basis = basis.values is not None
    axes = {each.name: each.rows for each in (jacobian, weight, cov, basis)}
    if labels is None:
        require_one_numbering({"values": values.rows} | axes, len(values.rows or cov.rows))
    moments = common_order([] if has_basis else labels or [], {"values": values.rows}, "labels")
    moments = common_order(moments, axes, "values as a pandas Series" if has_basis else "labels")
    thetas = common_order(names or [], {"params": params.rows}, "param_names")
    return (
        params.aligned(thetas, []),
        values.aligned(moments, []),
        jacobian.aligned(moments, thetas),
        weight.aligned(moments, moments),
        cov.aligned(moments, moments),
        basis.aligned(moments, labels or []),
    )


def _held(name: str, matrix: ArrayLike | Implicit) -> Matrix:
    return matrix if isinstance(matrix, Implicit) else as_floats(name, matrix)


def require_overidentified(m: int, p: int, otherwise: str = "") -> None:
    """Raise `InputError` unless m - p ≥ 2, which estimating both μ and σ² needs."""
    if m - p < 2:
        raise InputError(
            f"There {'is' if m == 1 else 'are'} {counted(m, 'independent moment')} for "
            f"{counted(p, 'parameter')}. Estimating μ and σ² takes m - p ≥ 2: add instruments, "
            f"moments or cells.{otherwise}"
        )
