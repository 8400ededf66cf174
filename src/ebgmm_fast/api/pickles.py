"""Pickles that outlive the package's private names.

A pickle holds each of the package's objects as `ebgmm_fast._restore(kind, attributes)`, where the
kind is a key of the table below. Those two names are kept for good; the classes are free to move.

Releases up to 0.3.0 stored the classes' own paths. So when a class moves, change its row in `PATHS`
and put the old path in `FORMER_PATHS`. When an attribute is renamed, add to `_UPGRADES`.
"""

import copyreg
import sys
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property, partial
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, TypeAlias

from ..groups.storage import from_version_1
from ..groups.table import named_sums
from ..support import errors

_PACKAGE = "ebgmm_fast"

Attributes: TypeAlias = dict[str, Any]

# Where each kind of object is defined today.
PATHS = {
    "CellStats": "api.shards.CellStats",
    "Cells": "inference.provenance.Cells",
    "ChiSquareTest": "inference.results.ChiSquareTest",
    "CovarianceLimits": "inference.provenance.CovarianceLimits",
    "Debiased": "inference.debiased.estimate.Debiased",
    "Design": "simulation.design.Design",
    "Dropped": "data.chunks.Dropped",
    "Estimate": "inference.results.Estimate",
    "EstimatingEquations": "inference.debiased.equations.EstimatingEquations",
    "Factor": "groups.table.GroupLabels",
    "FeatureTest": "inference.diagnostics.feature_test.FeatureTest",
    "Fit": "inference.fit.Fit",
    "FormCheck": "inference.diagnostics.permutation_check.FormCheck",
    "FormMoments": "permutation.FormMoments",
    "Gram": "linalg.sparse_gram.Gram",
    "GroupTable": "groups.table.GroupTable",
    "HAC": "covariance.hac.settings.HAC",
    "InstrumentSet": "data.spec.InstrumentSet",
    "JointEstimates": "inference.joint.JointEstimates",
    "LeastSquares": "inference.sample_estimate.SampleEstimate",
    "LinearFacts": "inference.provenance.LinearFacts",
    "Matrices": "inference.moments.Matrices",
    "Measured": "simulation.summaries.Measured",
    "Moments": "inference.moments.Moments",
    "MonteCarlo": "simulation.summaries.MonteCarlo",
    "Note": "support.errors.Note",
    "Oracle": "inference.estimators.Oracle",
    "Path": "inference.results.Path",
    "PermutationCheck": "inference.diagnostics.permutation_check.PermutationCheck",
    "PivotedCholesky": "linalg.dense.PivotedCholesky",  # only before 0.3, and never used
    "PredictedErrors": "inference.diagnostics.predicted_errors.PredictedErrors",
    "Projection": "inference.sums_of_squares.SumsOfSquares",
    "Reflections": "linalg.reflections.Reflections",
    "RobustEquations": "inference.debiased.robust_equations.RobustEquations",
    "Sample": "simulation.design.Sample",
    "SampleFacts": "inference.provenance.SampleFacts",
    "Sandwich": "linalg.sparse_gram.Sandwich",
    "Shrinkage": "inference.shrinkage.Shrinkage",
    "Source": "inference.provenance.Provenance",
    "SparseGram": "linalg.sparse_gram.SparseMinusLowRank",
    "Spec": "data.spec.Spec",
    "Spectrum": "inference.shrinkage.Spectrum",
    "Structured": "linalg.low_rank.SparsePlusLowRank",
    "Sums": "groups.table.Sums",
    "System": "inference.repair_maps.RepairMaps",
    "Table": "report.side_by_side.ComparisonTable",
    "Unformed": "linalg.unformed.Unformed",
    "VarianceTest": "inference.diagnostics.variance_test.VarianceTest",
    "VisualIV": "inference.diagnostics.visual_iv.VisualIV",
}
# The kind that each former path stands for.
FORMER_PATHS = {
    "api.CellStats": "CellStats",
    "data.table.Dropped": "Dropped",
    "data.table.Factor": "Factor",
    "data.table.GroupTable": "GroupTable",
    "data.table.Sums": "Sums",
    "errors.Note": "Note",
    "groups.table.Factor": "Factor",
    "inference.debiased.Debiased": "Debiased",
    "inference.debiasing.EstimatingEquations": "EstimatingEquations",
    "inference.feature_test.FeatureTest": "FeatureTest",
    "inference.moments.Cells": "Cells",
    "inference.moments.Provenance": "Source",
    "inference.moments.Source": "Source",
    "inference.permutation_check.FormCheck": "FormCheck",
    "inference.permutation_check.PermutationCheck": "PermutationCheck",
    "inference.predicted_errors.PredictedErrors": "PredictedErrors",
    "inference.projection.Projection": "Projection",
    "inference.system.System": "System",
    "inference.visual_iv.VisualIV": "VisualIV",
    "linalg.structured.Structured": "Structured",
    "models.ols.LeastSquares": "LeastSquares",
    "report.tables.ComparisonTable": "Table",
    "report.tables.Table": "Table",
    "simulation.results.Measured": "Measured",
    "simulation.results.MonteCarlo": "MonteCarlo",
    "statistics.CellStats": "CellStats",
}


def _renamed(stored: Attributes, **new_names: str) -> Attributes:
    return {new_names.get(name, name): value for name, value in stored.items()}


def _group_table(stored: Attributes) -> Attributes:
    """Upgrade the attributes of a `GroupTable` that any release stored."""
    stored = _renamed(stored, factors="labels", fixed="discrete", varying="summed")
    if "missing" in stored:  # before 0.3
        stored["dropped"] = _class_of("Dropped")(stored["dropped"], stored.pop("missing"))
    return stored | named_sums([stored["sums"], *stored.pop("others", ())])


def _moments(stored: Attributes) -> Attributes:
    """Upgrade a stored `Moments`, gathering W, V and the basis into `_matrices`.

    Older pickles have an attribute for each, with a leading underscore if it was not an array.
    """
    if "_matrices" in stored:
        return stored
    matrices = _class_of("Matrices")
    held = [stored.pop(f"_{name}", stored.pop(name, None)) for name in matrices._fields]
    return stored | {"_matrices": matrices(*held)}


def _provenance(stored: Attributes) -> Attributes:
    """Upgrade a stored `Provenance`, which up to 0.5.0 held the fields of all its parts itself."""
    if "limits" in stored:
        return stored
    flat = _renamed(
        stored,
        absorbs_errors="why_no_dispersion",
        cov_excess="excess",
        has_rows="has_size",
        moment_clusters="moment_pieces",
        projection="sums_of_squares",
        why_cov_holds_errors="why_no_dispersion",
    )
    flat["pieces"] = flat.get("n_clusters")
    flat["allows_k_class"] = not (flat["pieces"] or flat.get("is_weighted"))

    def built(kind: str) -> Any:
        cls = _class_of(kind)
        return cls(**{each.name: flat[each.name] for each in fields(cls) if each.name in flat})

    parts = {"sample": "SampleFacts", "limits": "CovarianceLimits", "linear": "LinearFacts"}
    flat |= {name: built(kind) for name, kind in parts.items()}
    return vars(built("Source"))


def _sample_estimate(stored: Attributes) -> Attributes:
    """Name the standard errors of OLS or UJIVE, which up to 0.5.0 were robust or clustered."""
    count = stored.get("n_clusters")
    return {"_errors": f"Clustered ({count:,})" if count else "Heteroscedasticity-robust"} | stored


# These kinds store just one attribute, from which the others are computed again.
_SOLE_ATTRIBUTE = {"SparseGram": "arguments", "Spectrum": "maps", "System": "moments"}
# From a kind's attributes as any release stored them, to those it has today.
_UPGRADES: dict[str, Callable[[Attributes], Attributes]] = {
    "GroupTable": _group_table,
    "LeastSquares": _sample_estimate,
    "Moments": _moments,
    "Source": _provenance,
    "Spec": lambda stored: _renamed(
        stored if "sets" in stored else from_version_1(stored), cluster="dependence"
    ),
    "SparseGram": lambda stored: vars(_class_of("SparseGram")(*stored["arguments"])),
    "Spectrum": lambda stored: {"maps": _renamed(stored, system="maps")["maps"]},
    "System": lambda stored: vars(_class_of("System")(stored["moments"])),
}


def _restore(kind: str, attributes: Attributes) -> Any:
    """Rebuild an object from its kind, a key of `PATHS`, and its stored attributes."""
    if kind not in PATHS:
        raise ValueError(f"This pickle holds a {kind}, from a later release. Upgrade {_PACKAGE}.")
    cls = _class_of(kind)
    if issubclass(cls, tuple):
        return cls(**attributes)
    restored = object.__new__(cls)
    _set_attributes(kind, restored, attributes)
    return restored


_restore.__module__ = _PACKAGE


def register_loaded_classes() -> None:
    """Route the pickling of the classes imported so far through `_restore`.

    Each class is also made importable under its former paths, which older pickles name.
    """
    loaded = {k: _class_of(k) for k, path in PATHS.items() if _split(path)[0] in sys.modules}
    for kind, cls in loaded.items():
        copyreg.pickle(cls, partial(_reduce, kind))
        if kind in _UPGRADES:  # how the pickles of earlier releases are filled in
            cls.__setstate__ = lambda self, stored, kind=kind: _set_attributes(kind, self, stored)
    former = {path: loaded[kind] for path, kind in FORMER_PATHS.items() if kind in loaded}
    for error in errors.PUBLIC:  # pickle stores an exception by its class's module and name
        former[f"errors.{error.__name__}"], error.__module__ = error, _PACKAGE
    for path, cls in former.items():
        module, name = _split(path)
        setattr(_module_or_stand_in(module), name, cls)


def _reduce(kind: str, value: Any) -> tuple[Callable[..., Any], tuple[str, Attributes]]:
    """Tell pickle to store an object as a call of `_restore`, without its cached properties."""
    attributes = value._asdict() if hasattr(value, "_asdict") else vars(value)
    names = [_SOLE_ATTRIBUTE[kind]] if kind in _SOLE_ATTRIBUTE else attributes
    kept = [n for n in names if not isinstance(getattr(type(value), n, None), cached_property)]
    return _restore, (kind, {name: attributes[name] for name in kept})


def _set_attributes(kind: str, value: object, stored: Attributes) -> None:
    vars(value).update(_UPGRADES[kind](stored) if kind in _UPGRADES else stored)


def _class_of(kind: str) -> Any:
    module, name = _split(PATHS[kind])
    return getattr(import_module(module), name)


def _split(path: str) -> tuple[str, str]:
    module, _, name = f"{_PACKAGE}.{path}".rpartition(".")
    return module, name


def _module_or_stand_in(name: str) -> ModuleType:
    """Import a module. If it or a package above it is gone, an empty one takes its place."""
    if name not in sys.modules:
        parent = _module_or_stand_in(name.rpartition(".")[0])
        if not hasattr(parent, "__path__") or find_spec(name) is None:
            sys.modules[name] = ModuleType(name, "A former module, for the pickles that name it.")
    return import_module(name)
