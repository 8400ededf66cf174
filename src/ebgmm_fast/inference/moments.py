"""A fitted GMM model, in the terms the repair needs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, as_floats, read_only
from ..errors import InputError, Note, counted
from ..linalg.structured import Matrix, Structured
from .joint import JointEstimates
from .projection import Projection


@dataclass(frozen=True, eq=False)
class Cells:
    """The cell columns' names and, for each original moment, its cell's label and its q̂."""

    names: tuple[str, ...]
    labels: tuple[Hashable, ...]
    shares: Floats


@dataclass(frozen=True)
class Source:
    """What a model has to say about where its moments came from."""

    description: tuple[tuple[str, str], ...] = ()
    n_dropped: int = 0
    first_stage_f: float | None = None
    notes: tuple[Note, ...] = ()
    cells: Cells | None = None
    projection: Projection | None = None
    kappa_noise: float = 0.0  # the κ̂ that sampling error in the Jacobian gives when κ = 0
    absorbs_errors: str | None = None  # why V holds the errors b as well as noise, if it does
    n_clusters: int | None = None
    is_weighted: bool = False  # by sampling weights
    absorbed: tuple[str, ...] = ()
    # If V absorbs the errors: the cluster of each original moment, numbered from 0.
    moment_clusters: tuple[int, ...] | None = None
    # If the debiased estimate is asked for: what it needs, or the reason that there is none.
    joint: JointEstimates | str | None = None
    effective_f: float | None = None
    has_rows: bool = True  # summary statistics have none, and stand for n = 1
    not_exchangeable: str | None = None  # why the errors' mean and variance mean nothing, if so
    # U, in the original moments, if UU′ was added to V to make it semidefinite.
    cov_excess: Floats | None = None

    @property
    def why_no_dispersion(self) -> str | None:
        """Why there is no σ², and so no EB."""
        return self.not_exchangeable or self.absorbs_errors

    def why_no_inverse(self, m: int) -> str | None:
        """Why clusters leave V⁻¹ without meaning, even where it exists."""
        if not self.absorbs_errors and self.n_clusters and self.n_clusters <= m:
            return f"there are only {self.n_clusters:,} clusters for {m:,} moments"
        return self.absorbs_errors


class Matrices(NamedTuple):
    """W, V and the basis as they are held: structured where a model could keep them so."""

    weight: Matrix
    cov: Matrix
    basis: Matrix | None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Moments:
    """A GMM estimate with m moments and p parameters. `repair` checks it.

    Parameters
    ----------
    params : (p,) array
        The estimate θ̂.
    values : (m,) array
        The sample moments ĝ(θ̂), as means: not multiplied by √n.
    jacobian : (m, p) array
        G = ∂ĝ/∂θ at θ̂. With one parameter, a vector will do.
    weight : (m, m) array
        The positive definite W of the objective ĝ′Wĝ.
    cov : (m, m) array
        V, the covariance of √n·ĝ.
    nobs : int
        n.
    param_names : sequence of str, optional
    labels : sequence, optional
        A name for each original moment.
    basis : (m, m₀) array, optional
        Orthonormal rows D, if the moments above are combinations Dĝ₀ of m₀ original moments
        and it is the errors of ĝ₀ that are exchangeable.
    source : optional
        Filled in by the package's own models, for the summary.
    """

    params: Floats
    values: Floats
    jacobian: Floats
    weight: Floats
    cov: Floats
    nobs: int
    param_names: tuple[str, ...]
    labels: tuple[Hashable, ...]
    basis: Floats | None
    source: Source

    def __init__(
        self,
        params: ArrayLike,
        values: ArrayLike,
        jacobian: ArrayLike,
        weight: ArrayLike | Structured,
        cov: ArrayLike | Structured,
        nobs: float,
        *,
        param_names: Sequence[str] | None = None,
        labels: Sequence[Hashable] | None = None,
        basis: ArrayLike | Structured | None = None,
        source: Source | None = None,
    ) -> None:
        params = np.atleast_1d(as_floats("params", params))
        values, jacobian = as_floats("values", values), as_floats("jacobian", jacobian)
        for name, matrix in zip(Matrices._fields, (weight, cov, basis), strict=True):
            if isinstance(matrix, Structured):  # kept aside until `__getattr__` is asked for it
                vars(self)[f"_{name}"] = matrix
            elif matrix is None:  # only the basis may be absent; `check_layout` names the others
                vars(self)[name] = None if name == "basis" else as_floats(name, np.nan)
            else:
                vars(self)[name] = as_floats(name, matrix)
        basis = self._matrices.basis
        if param_names is None:
            param_names = [f"theta{k}" for k in range(params.size)]
        if labels is None:
            labels = range(values.size if basis is None else (1, *basis.shape)[-1])
        vars(self).update(
            params=params,
            values=values,
            jacobian=jacobian[:, None] if jacobian.ndim == 1 else jacobian,
            nobs=int(nobs) if isinstance(nobs, float) and nobs.is_integer() else nobs,
            param_names=tuple(
                map(str, [param_names] if isinstance(param_names, str) else param_names)
            ),
            labels=tuple(labels),
            source=source or Source(),
        )

    @property
    def _matrices(self) -> Matrices:
        held = vars(self)
        return Matrices._make(held.get(f"_{name}", held.get(name)) for name in Matrices._fields)

    def _replace(self, **changes: Any) -> "Moments":
        """`dataclasses.replace` that leaves structured matrices as they are."""
        return replace(self, **self._matrices._asdict() | changes)

    def _with_source(self, *notes: Note, **changes: Any) -> "Moments":
        """With more notes, and other changes to its source."""
        notes = (*self.source.notes, *notes)
        return self._replace(source=replace(self.source, notes=notes, **changes))

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """A structured matrix becomes an array only when someone asks for it."""
            if name not in Matrices._fields or f"_{name}" not in vars(self):
                raise AttributeError(f"'Moments' object has no attribute {name!r}")
            return vars(self).setdefault(name, read_only(vars(self)[f"_{name}"].toarray()))

    def __repr__(self) -> str:
        return f"Moments(m={self.values.size}, p={self.params.size}, nobs={self.nobs})"


def require_overidentified(m: int, p: int) -> None:
    if m - p < 2:
        raise InputError(
            f"There {'is' if m == 1 else 'are'} {counted(m, 'independent moment')} for "
            f"{counted(p, 'parameter')}. Estimating μ and σ² takes m - p ≥ 2: add instruments, "
            "moments or cells."
        )
