"""The debiased estimate, its score test, and what there is to say about them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...linalg.dense import COLLINEAR, cholesky
from ...support.arrays import as_floats, require_finite
from ...support.errors import InputError, Note
from ...support.tabular import is_instance
from ..joint import JointEstimates
from ..repair_maps import RepairMaps, common_error_cancels
from ..results import ChiSquareTest, Estimate, critical_value, plain, plain_values
from .equations import EstimatingEquations
from .robust_equations import RobustEquations
from .score_set import score_set

# The least strength × √rank that draws no doubt. That product measures the first stage's signal
# against the error in estimating it.
LEAST_SIGNAL = 10.0
_FEW_MOMENTS = 10
_SLOW_SCORE = 6e8  # nanoseconds; a confidence set costs some thirty scores

_NO_SIGNAL = "the first stage is no larger than its own noise"
_NO_VARIANCE = "its estimated variance is not positive"
_COMMON = (
    "the first stage is the same for every instrument, so an effect cannot be told from a common "
    "error"
)
_IMPRECISE = "the instruments differ in scale by too many orders of magnitude. Rescale them"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Debiased(Estimate):
    """An estimate that allows for many weak instruments as well as for exchangeable errors.

    It is this package's own, and not in Kline (2026). It subtracts from the estimating equations
    the bias that noise in the first stage causes. When the first stage is weak, report `score_test`
    or `conf_set`, which do not rely on its strength.

    Attributes
    ----------
    params, std_errors, tstats, pvalues : (p,) arrays
        The estimates, their standard errors, and two-sided Wald tests that each is zero.
    cov : (p, p) array
        The estimates' covariance.
    df : (p,) array or None
        The degrees of freedom of t intervals, which are used below about 30 moments.
    withheld : str or None
        Why there is no estimate, if so.
    strength : float
        The first stage's signal over its noise, once a part common to all instruments is set aside:
        the least such ratio, if there are several treatments. At 0 or below the estimate is
        withheld, but the score test still holds.
    """

    strength: float = np.nan
    _equations: EstimatingEquations | None = None
    _names: tuple[str, ...] = ()

    def score_test(self, value: Any) -> ChiSquareTest:
        """Test that θ equals `value`, in a way that holds however weak the first stage is.

        Parameters
        ----------
        value : float or (p,) array
            One number for each treatment. A pandas Series indexed by their names is matched by
            name.

        Returns
        -------
        ChiSquareTest
            On p degrees of freedom. It is withheld if the model does not allow the test, or the
            score has no variance at this value.

        Raises
        ------
        InputError
            If `value` has the wrong length or is not finite.
        """
        if is_instance(value, "pandas", "Series") and set(value.index) == set(self._names):
            value = value[list(self._names)]
        params = require_finite("value", np.atleast_1d(as_floats("value", value)))
        p = len(self.cov)
        if params.shape != (p,):
            raise InputError(
                f"value must hold one number for each treatment, {p} in all, but its shape is "
                f"{params.shape}."
            )
        if self._equations is None:
            return ChiSquareTest(np.nan, p, self.withheld)
        combination = np.append(1.0, self._equations.joint.origin - params)
        score = self._equations.score(combination / np.abs(combination).max())
        factor = cholesky(score.cov, COLLINEAR)
        if not factor.is_full_rank:
            return ChiSquareTest(np.nan, p, "the score has no variance at this value")
        return ChiSquareTest(float(np.sum(factor.whiten(score.values[:, None]) ** 2)), p)

    def conf_set(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Find the values of one treatment's effect that the score test does not reject.

        Parameters
        ----------
        level : float
            The coverage, strictly between 0 and 1.

        Returns
        -------
        list of (low, high)
            Intervals in ascending order. A weak first stage can leave the set in pieces, or
            unbounded, with ends of ±inf.

        Raises
        ------
        InputError
            If there are several treatments, `level` is out of range, or the score test is withheld.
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
        """Give the estimate and its score test as values that JSON can hold.

        Returns
        -------
        dict
            The keys of `Estimate.to_dict`, with `strength`, the `score_test` of θ = 0, and the 95%
            `conf_set`. That is None if there is no set, and so is an infinite end of it. If
            finding the set would take long and it has not been asked for, it is None too, and
            `conf_set_deferred` is True.
        """
        has_set = self._has_score_test and len(self.params) == 1
        is_deferred = has_set and self._is_slow_to_invert
        return super().to_dict() | {
            **plain_values(self, "strength"),
            "score_test": self.score_test(np.zeros(len(self.params))).to_dict(),
            "conf_set": plain(self.conf_set()) if has_set and not is_deferred else None,
            **({"conf_set_deferred": True} if is_deferred else {}),
        }

    def __repr__(self) -> str:
        return f"{super().__repr__().removesuffix(')')}, strength={self.strength:.4g})"

    @property
    def _has_score_test(self) -> bool:
        return self._equations is not None

    @property
    def _is_slow_to_invert(self) -> bool:
        assert self._equations is not None
        return self._equations.cost > _SLOW_SCORE and critical_value(0.95) not in self._sets

    @cached_property
    def _sets(self) -> dict[float, list[tuple[float, float]]]:
        """The confidence sets found so far, by critical value."""
        return {}


def debiased_estimate(
    joint: JointEstimates | str, maps: RepairMaps, dispersion: str
) -> tuple[Debiased, list[Note]]:
    """Compute the debiased estimate, or withhold it with a reason.

    If `joint` is a string, it is the reason that there are no joint estimates. The fit's `maps` say
    whether a common error can be told from θ. Of `dispersion`, it matters only if it is "robust".
    """
    names = maps.moments.param_names
    if isinstance(joint, str):
        return _withheld(joint, len(names))
    if not (maps.mu_identified or common_error_cancels(maps.direction, maps.n_original)):
        return _withheld(_COMMON, len(names))
    is_robust = dispersion == "robust"
    equations = RobustEquations(joint, maps.basis) if is_robust else EstimatingEquations(joint)
    if not equations.inverses.is_precise:
        return _withheld(_IMPRECISE, len(names))

    params, cov, strength, df = equations.solve()
    withheld = None
    if np.isnan(params).any():
        withheld = _NO_SIGNAL
    elif not cholesky(cov, 0.0).is_full_rank:  # as two-way clusters can leave it
        withheld, params, cov, df = _NO_VARIANCE, params * np.nan, cov * np.nan, None
    estimate = Debiased(
        params, cov, withheld, df, strength=strength, _equations=equations, _names=names
    )
    return estimate, [
        Note(text, is_doubt=True) for text in _doubts(estimate, equations.inverses.rank)
    ]


def _withheld(reason: str, p: int) -> tuple[Debiased, list[Note]]:
    note = Note(f"The debiased estimate and its score test are withheld: {reason}.", is_doubt=True)
    return Debiased(np.full(p, np.nan), np.full((p, p), np.nan), reason), [note]


def _doubts(estimate: Debiased, rank: int) -> Iterator[str]:
    remedy = "score_test" if len(estimate.params) > 1 else "the score test's set, conf_set"
    if estimate.withheld:
        yield f"The debiased estimate is withheld: {estimate.withheld}. Report {remedy}."
    elif estimate.strength < (least := LEAST_SIGNAL / rank**0.5):
        yield (
            f"The debiased estimate's strength is small ({estimate.strength:.2g}, below "
            f"{least:.2g}), so its standard error and interval may mislead. Report {remedy}."
        )
    if rank < _FEW_MOMENTS:
        yield (
            "With so few moments the score test seldom rejects, and its set can be unbounded "
            "however strong the first stage is."
        )
