"""The debiased estimate, its score test, and what there is to say about them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import as_floats, require_finite
from ..errors import InputError, Note
from ..linalg.dense import COLLINEAR, cholesky
from .debiasing import EstimatingEquations
from .joint import JointEstimates
from .results import ChiSquareTest, Estimate, critical_value, plain, plain_values
from .score_set import score_set

# Of strength × √rank, which measures the first stage's signal against the error in estimating it.
LEAST_SIGNAL = 10.0

_NO_SIGNAL = "the first stage is no larger than its own noise"
_IMPRECISE = "the instruments differ in scale by too many orders of magnitude. Rescale them"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Debiased(Estimate):
    """An estimate that allows for many weak instruments as well as for exchangeable errors.

    It is this package's own, and not in Kline (2026).

    Attributes
    ----------
    strength : float
        The first stage's signal over its noise, once a part common to all instruments is set
        aside: the least such ratio, if there are several treatments. At 0 or below, the estimate
        is withheld. The score test stands whatever it is.
    """

    strength: float = np.nan
    _equations: EstimatingEquations | None = None

    def score_test(self, value: ArrayLike) -> ChiSquareTest:
        """Test that θ is `value`, one number for each treatment, however weak the first stage."""
        params, p = require_finite("value", np.atleast_1d(as_floats("value", value))), len(self.cov)
        if params.shape != (p,):
            raise InputError(
                f"value must hold one number for each treatment, {p} in all, but its shape is "
                f"{params.shape}."
            )
        if self._equations is None:
            return ChiSquareTest(np.nan, p, self.withheld)
        line = np.append(1.0, self._equations.joint.origin - params)
        score = self._equations.score(line / np.abs(line).max())
        factor = cholesky(score.cov, COLLINEAR)
        if not factor.is_full_rank:
            return ChiSquareTest(np.nan, p, "the score has no variance at this value")
        return ChiSquareTest(float(np.sum(factor.whiten(score.values[:, None]) ** 2)), p)

    def conf_set(self, level: float = 0.95) -> list[tuple[float, float]]:
        """The values of one treatment's effect that the score test accepts, as (low, high) pairs.

        A weak first stage can leave the set in pieces, or unbounded, with ends of ±inf.
        """
        critical = float(critical_value(level))
        if len(self.params) > 1:
            raise InputError(
                f"conf_set is for one treatment, and this model has {len(self.params)}. Use "
                "score_test on the values that interest you."
            )
        if self._equations is None:
            raise InputError(f"The confidence set is not available: {self.withheld}.")
        if critical not in self._sets:
            self._sets[critical] = score_set(self._equations, critical)
        return list(self._sets[critical])

    def to_dict(self) -> dict[str, Any]:
        """With the score test of no effect, and the 95% set. An infinite end is None."""
        has_set = self._equations is not None and len(self.params) == 1
        return super().to_dict() | {
            **plain_values(self, "strength"),
            "score_test": self.score_test(np.zeros(len(self.params))).to_dict(),
            "conf_set": plain(self.conf_set()) if has_set else None,
        }

    @cached_property
    def _sets(self) -> dict[float, list[tuple[float, float]]]:
        return {}


def debiased_estimate(joint: JointEstimates | str, p: int) -> tuple[Debiased, list[Note]]:
    """From the joint estimates, or from the reason that there are none."""
    equations = None if isinstance(joint, str) else EstimatingEquations(joint)
    if equations is None or not equations.is_precise:
        reason = joint if isinstance(joint, str) else _IMPRECISE
        note = Note(f"The debiased estimate and its score test are withheld: {reason}.", True)
        return Debiased(np.full(p, np.nan), np.full((p, p), np.nan), reason), [note]

    params, cov, strength = equations.solve()
    withheld = _NO_SIGNAL if np.isnan(params).any() else None
    estimate = Debiased(params, cov, withheld, strength=strength, _equations=equations)
    remedy = "score_test" if p > 1 else "the score test's set, conf_set"
    least = LEAST_SIGNAL / equations.rank**0.5
    if withheld:
        text = f"The debiased estimate is withheld: {withheld}. Report {remedy}."
    elif strength < least:
        text = (
            f"The debiased estimate's strength is small ({strength:.2g}, below {least:.2g}), so "
            f"its standard error and interval may mislead. Report {remedy}."
        )
    else:
        return estimate, []
    return estimate, [Note(text, is_doubt=True)]
