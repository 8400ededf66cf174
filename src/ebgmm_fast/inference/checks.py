"""What `repair` requires of its input."""

import numpy as np

from ..linalg.dense import symmetrised
from ..linalg.implicit import Implicit
from ..support.arrays import Floats, require_finite
from ..support.errors import InputError, InputTypeError, require_count
from .moments import Moments, require_overidentified

# Inverting an ill-conditioned matrix leaves about this much asymmetry.
_ASYMMETRY = 1e-6


def check_layout(moments: Moments) -> None:
    """Check the shapes, names, finiteness and symmetry of a `Moments`, and that m - p ≥ 2.

    `RepairMaps` checks definiteness and rank, since it makes the factorisations that show them.
    """
    if not isinstance(moments, Moments):
        raise InputTypeError(f"repair takes an ebgmm.Moments, not {type(moments).__name__}.")
    require_count("nobs", moments.nobs)
    for name in ("params", "values"):
        vector = getattr(moments, name)
        if vector.ndim != 1 or not vector.size:
            raise InputError(f"{name} must be a non-empty vector, but its shape is {vector.shape}.")
    m, p = len(moments.values), len(moments.params)
    shapes = {"params": (p,), "values": (m,), "jacobian": (m, p), "weight": (m, m), "cov": (m, m)}
    if moments._matrices.basis is not None:
        shapes["basis"] = (m, len(moments.labels))
    elif len(moments.labels) != m:
        raise InputError(f"labels has {len(moments.labels)} entries for {m} moments.")
    for name, matrix in moments._matrices._asdict().items():
        if isinstance(matrix, Implicit):  # a model's own, and right by construction
            del shapes[name]
    for name, shape in shapes.items():
        array = getattr(moments, name)
        if array.shape != shape:
            raise InputError(
                f"{name} must have shape {shape} (m = {m} moments, p = {p} parameters), but its "
                f"shape is {array.shape}."
            )
        require_finite(name, array)
    if len(moments.param_names) != p:
        raise InputError(f"param_names has {len(moments.param_names)} entries for {p} parameters.")
    if len(set(moments.param_names)) != p:
        raise InputError("param_names repeats a name. Give each parameter its own.")
    require_overidentified(m, p)
    for name in ("weight", "cov"):
        if name in shapes:
            _require_symmetric(name, getattr(moments, name))
    basis = moments._matrices.basis
    if isinstance(basis, np.ndarray) and np.abs(basis @ basis.T - np.eye(m)).max() > 1e-8:
        raise InputError("The rows of basis must be orthonormal.")


def _require_symmetric(name: str, matrix: Floats) -> None:
    root = np.sqrt(np.abs(matrix.diagonal()))
    allowed = _ASYMMETRY * np.outer(root, root) + 1e-15 * root.max() ** 2
    excess = np.abs(matrix - symmetrised(matrix)) - allowed
    if excess.max() > 0:
        j, k = np.unravel_index(excess.argmax(), excess.shape)
        raise InputError(
            f"{name} must be symmetric, but entry ({j}, {k}) is {matrix[j, k]:g} and entry "
            f"({k}, {j}) is {matrix[k, j]:g}."
        )
