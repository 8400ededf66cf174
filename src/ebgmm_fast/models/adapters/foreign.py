"""Another package's fitted IV model, carried over as columns and checked against its estimate."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...covariance.hac.settings import HAC
from ...inference.estimators import gmm_estimate
from ...inference.moments import Moments
from ...inference.repair_maps import RepairMaps
from ...support.arrays import Floats
from ...support.errors import InputError, Note, counted

# The instruments come before the labels, and so keep their names.
_ROLES = ("outcome", "treatment", "instruments", "controls", "absorb", "weights")
_DEPENDENCE = ("cluster", "time", "unit")
_SAME_ESTIMATE = 1e-3  # standard errors; other packages absorb effects to a tolerance
NO_CONSTANT = "it has no constant, and iv always includes one", "Add one"


@dataclass
class Foreign:
    """A linear IV model as another package fitted it.

    `lacks_a_level` says whether that package left a reference level out of dummies that it made for
    the instruments.
    """

    package: str
    columns: dict[str, dict[str, Any]]  # by role, such as "outcome" or "cluster", then by name
    params: Floats  # (p,): what it reports for the treatments
    std_errors: Floats  # (p,): likewise
    n_dropped: int  # the rows that it dropped
    weight_type: str = "sampling"  # or "frequency"
    weighting: str = "2sls"  # or "efficient"
    lacks_a_level: bool = False
    hac: HAC | None = None  # its columns are those of the roles "time" and "unit"


def as_table(model: Foreign) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The model's columns under distinct names, and the names in each role."""
    roles, data = dict[str, list[str]](), dict[str, Any]()
    for role in (*_ROLES, *_DEPENDENCE):
        columns = model.columns.get(role, {})
        if role == "controls":  # iv brings its own constant
            columns = {name: values for name, values in columns.items() if np.ptp(values)}
        roles[role] = []
        for name, values in columns.items():
            while name in data:  # an effect's codes may be named like a numeric column
                name += " "
            data[name] = values
            roles[role].append(name)
    if not roles["treatment"]:
        raise refusal("it has no endogenous regressor", "Name one, with its instruments")
    return data, roles


def checked_against(model: Foreign, moments: Moments, kind: str) -> Moments:
    """Add notes to the moments of the model's refit, whose standard errors are of this `kind`.

    It raises `InputError` if the two estimates differ by over a thousandth of a standard error.
    """
    errors = gmm_estimate(RepairMaps(moments)).std_errors
    if not (np.abs(moments.params - model.params) <= _SAME_ESTIMATE * errors).all():
        cause = f"its estimate is {model.params}, and iv gives {moments.params} for those columns"
        raise refusal(cause, "Fit it by 2SLS, or by two-step GMM with the weights of its errors")
    return moments._with_source(*_notes(model, moments, errors, kind), n_dropped=model.n_dropped)


def _notes(model: Foreign, moments: Moments, errors: Floats, kind: str) -> list[Note]:
    notes = []
    if model.n_dropped:
        rows = counted(model.n_dropped, "row")
        notes.append(Note(f"{model.package} had already dropped {rows}."))
    if not np.allclose(errors, model.std_errors, rtol=1e-5, atol=0):
        text = (
            f"GMM's standard error here is {kind}, with no small-sample factor: {errors[0]:.5g}, "
            f"where {model.package} reports {model.std_errors[0]:.5g}."
        )
        notes.append(Note(text))
    kept = {str(name): model.columns["instruments"][str(name)] for name in moments.labels}
    if model.lacks_a_level or _has_contrasts(kept) or _sum_to_about_one_dummy(kept, moments):
        text = (
            "The instruments look like a set of dummies less a reference level. Their errors are "
            "then differences from that level's, which are not exchangeable, and BC and EB depend "
            "on which level was dropped. Call iv with cells, which keeps every level."
        )
        notes.append(Note(text, is_doubt=True))
    return notes


def _has_contrasts(names: Iterable[str]) -> bool:
    """Whether a formula coded a factor of over two levels against one of them, as C(x)[T.b]."""
    levels = defaultdict(set)
    for name in names:
        for factor, level in re.findall(r"([^:\[\]]+)\[([TSDH]?\.[^\]]*)\]", name):
            levels[factor].add(level)
    return any(len(seen) > 1 for seen in levels.values())


def _sum_to_about_one_dummy(instruments: dict[str, Any], moments: Moments) -> bool:
    """Whether the instruments look like exclusive dummies that omit a reference level.

    Their sum is then 1 minus the omitted dummy, so it varies only about as much as one dummy does.
    """
    overlap = sum((values != 0).astype(np.int32) for values in instruments.values())
    if moments.basis is not None or np.max(overlap) > 1:
        return False
    # For the weight of 2SLS these are variances; an efficient one is near enough to a multiple.
    alone, together = moments.weight.diagonal(), moments.weight.sum()
    return bool(together < 0.9 * alone.sum() and together <= 2 * alone.max())


def refusal(cause: str, remedy: str) -> InputError:
    """The error for a model that `iv` cannot reproduce."""
    return InputError(f"The model cannot be carried over: {cause}. {remedy}, or call iv directly.")
