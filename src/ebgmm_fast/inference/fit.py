"""The result of a repair, and what can be asked of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import as_number
from ..errors import InputError, Note, announce, require_choice
from ..extras import require_library
from ..report import frames
from ..report.frames import MaketablesPlugIn
from ..report.html import fit_html
from ..report.text import SHORT_TITLES, fit_summary
from ..tabular import Names
from . import estimators
from .debiased import Debiased
from .doubts import withheld_notes
from .feature_test import FeatureTest, feature_test
from .likelihood import Curve
from .moments import Moments
from .permutation_check import PermutationCheck, check_permutations
from .predicted_errors import PredictedErrors, predict_errors
from .repair_maps import RepairMaps
from .results import ChiSquareTest, Estimate, Path, critical_value, plain_values
from .shrinkage import SINGULAR_REASON, Shrinkage, Spectrum, variances
from .sums_of_squares import SumsOfSquares
from .visual_iv import VisualIV, visual_iv


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(MaketablesPlugIn):
    """GMM, bias-corrected and empirical Bayes estimates. `print(fit)` shows them.

    Attributes
    ----------
    gmm, bc, eb : Estimate
        GMM has the conventional sandwich; BC and EB allow for the moments' errors.
    debiased : Debiased or None
        With `debias=True`: the estimate that also allows for weak instruments.
    mu, sigma2, sigma2_raw : float
        The mean and variance of the errors b = √n·g(θ₀); the variance before truncation at 0.
    dispersion : str
        How σ² was estimated: "moments", "j" or "reml".
    mu_identified : bool
        If False, `mu` and `kappa` are 0 and BC has GMM's point estimate.
    kappa : float
        ‖M1‖²/m, how well μ is identified.
    j_test, hausman : ChiSquareTest
    leverage_bc, leverage_eb : float
        The largest Lindeberg leverage, max L_j′(LΣL′)⁻¹L_j over the moments j.
    notes : tuple of str
        Everything dropped, withheld or doubted.
    moments : Moments
    """

    gmm: Estimate
    bc: Estimate
    eb: Estimate
    debiased: Debiased | None = None
    mu: float
    mu_identified: bool
    sigma2: float
    sigma2_raw: float
    dispersion: str = "moments"
    kappa: float
    j_test: ChiSquareTest
    hausman: ChiSquareTest
    leverage_bc: float
    leverage_eb: float
    notes: tuple[str, ...]
    moments: Moments
    _spectrum: Spectrum = field(repr=False)

    @property
    def nobs(self) -> int | None:
        """None for summary statistics."""
        return int(self.moments.nobs) if self.moments.source.has_rows else None

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values or a weight of zero."""
        return self.moments.source.n_dropped

    @property
    def n_clusters(self) -> int | None:
        return self.moments.source.n_clusters

    @property
    def first_stage_f(self) -> float | None:
        """Of a linear IV model: homoscedastic, and Cragg and Donald's for several treatments."""
        return self.moments.source.first_stage_f

    @property
    def effective_f(self) -> float | None:
        """Montiel Olea and Pflueger's, for one treatment, from `debias=True` or `from_summary`."""
        return self.moments.source.effective_f

    @property
    def shrinkage(self) -> Shrinkage:
        """Π(s). The fit keeps any decomposition that this takes."""
        self._require_noise("Π(s)")
        return Shrinkage(self._spectrum)

    def path(self, s_values: ArrayLike) -> Path:
        """EB and its standard errors as if σ² were each of `s_values`, 0 ≤ s ≤ inf."""
        self._require_noise("EB")
        s = variances("s_values", s_values)
        params, variance = self._spectrum.path(s)
        if (undefined := np.isnan(params[:, 0])).any():
            message = f"EB is NaN at s ≤ {s[undefined].max():g}: {SINGULAR_REASON}."
            announce([Note(message, is_doubt=True)], depth=1)
        return Path(s, params, np.sqrt(variance / self.moments.nobs))

    def sigma2_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval for σ², of a fit with `dispersion="reml"`."""
        if self.dispersion != "reml":
            raise InputError("The interval for σ² comes from REML. Fit with dispersion='reml'.")
        self._require_noise("The interval for σ²")
        curve = self._spectrum.likelihood
        assert isinstance(curve, Curve)
        return curve.interval(float(critical_value(level)) ** 2)

    def feature_test(
        self, features: Any = None, *, cell_noise: bool | None = None, categorical: Names = None
    ) -> FeatureTest:
        """Test whether the moments' errors covary with features of the moments, such as regions.

        Parameters
        ----------
        features : optional
            A table that has the cell columns, a pandas object indexed by label, a dict from label
            to value, or a dict of several such features by name. They are matched to the moments
            by label and centred. Text and categoricals become an indicator for each level.
        cell_noise : bool, optional
            Whether to test q̂^(-1/2) as well. By default only if no features are given.
        categorical : str or list of str, optional
            Numeric features whose values are codes.
        """
        require_choice("cell_noise", cell_noise, [None, False, True])
        wanted = features is None if cell_noise is None else cell_noise
        self._require_noise("The feature test")
        return feature_test(self._maps, self.sigma2, features, wanted, categorical)

    def visual_iv(self) -> VisualIV:
        """The GLS line, under the fit's W, of the reduced forms δ = ĝ - Gθ̂ on π = -G."""
        if reason := self.moments.source.not_exchangeable:
            raise InputError(f"Visual IV is not available: {reason}.")
        return visual_iv(self._maps)

    def predicted_errors(self) -> PredictedErrors:
        """The best linear predictor of each moment's error b_j. Print it to see which stand out."""
        self._require_noise("Predicting the errors")
        return predict_errors(self._maps, self.sigma2)

    def oracle(self, mu: float, sigma2: float) -> estimators.Oracle:
        """`.bc` and `.eb` with the mean and variance of b = √n·g(θ₀) taken as known."""
        mu, sigma2 = as_number("mu", mu), as_number("sigma2", sigma2)
        self._require_noise("The oracle")
        oracle = estimators.oracle(self._maps, mu, variances("sigma2", sigma2)[0])
        announce(withheld_notes({"Oracle BC": oracle.bc, "Oracle EB": oracle.eb}), depth=1)
        return oracle

    def mbtsls(self) -> Estimate:
        """MBTSLS (Kolesár et al. 2015) on the instruments of an `iv` fit, differenced or not."""
        return self._k_class("MBTSLS", SumsOfSquares.mbtsls)

    def liml(self) -> Estimate:
        """LIML on the same instruments, with its conventional standard errors."""
        return self._k_class("LIML", SumsOfSquares.liml)

    def permutation_check(
        self,
        b: ArrayLike | None = None,
        *,
        draws: int = 10_000,
        seed: int = 0,
        level: float = 0.95,
        threads: int | None = None,
    ) -> PermutationCheck:
        """Permute b through M′M and the BC and EB sensitivities.

        This probes the normal approximation behind the intervals. It is not a test of
        exchangeability, which permuting imposes.

        Parameters
        ----------
        b : array, optional
            One error for each of `moments.labels`. By default the centred moment residuals
            r - μ̂M1, which hold sampling noise as well as specification error.
        draws, seed : int
            A seed gives the same result at any thread count.
        level : float
            The coverage of the normal interval whose misses are counted.
        """
        self._require_noise("The permutation check")
        maps = self._maps
        shrunk = estimators.shrunk_rows(maps, self.sigma2)
        sensitivities = estimators.sensitivities(maps, shrunk, self.bc, self.eb)
        return check_permutations(
            maps, sensitivities, b, draws=draws, seed=seed, level=level, threads=threads
        )

    def to_dict(self) -> dict[str, Any]:
        """The summary's contents as values that JSON can hold. A withheld number is None."""
        source = self.moments.source
        result: dict[str, Any] = {
            "model": dict(source.description),
            "param_names": list(self.moments.param_names),
            "nobs": self.nobs,
            "n_dropped": self.n_dropped,
            "n_moments": len(self.moments.values),
        }
        result |= {key: estimate.to_dict() for key, estimate in self._estimates.items()}
        result |= plain_values(self, "mu", "mu_identified", "sigma2", "sigma2_raw", "kappa")
        result["dispersion"] = self.dispersion
        if self.dispersion == "reml":
            is_known = not source.why_no_dispersion
            result["sigma2_interval"] = list(self.sigma2_interval()) if is_known else [None, None]
        if self.n_clusters:
            result["n_clusters"] = self.n_clusters
        result |= {"j_test": self.j_test.to_dict(), "hausman": self.hausman.to_dict()}
        result |= plain_values(self, "leverage_bc", "leverage_eb")
        for name in ("first_stage_f", "effective_f"):
            if getattr(self, name) is not None:
                result |= plain_values(self, name)
        return result | {"notes": list(self.notes)}

    def tidy(self, level: float = 0.95) -> Any:
        """A pandas DataFrame with a row for each estimator and parameter."""
        estimates = {SHORT_TITLES[key]: each for key, each in self._estimates.items()}
        return frames.tidy(estimates, self.moments.param_names, level)

    def plot(self, kind: str | None = None, *, param: str | None = None, ax: Any = None) -> Any:
        """A Matplotlib figure of one `kind`, or by default of all that this fit allows.

        Parameters
        ----------
        kind : {"visual_iv", "estimates", "path", "errors"}, optional
        param : str, optional
            The parameter of "estimates" and "path". By default the first.
        ax : Matplotlib Axes, optional
            Where to draw one kind.
        """
        require_library("matplotlib", "A plot", "plots")
        from ..report.plots import draw

        return draw(self, kind, param, ax)

    def _repr_html_(self) -> str:
        return fit_html(self.to_dict())

    @property
    def _estimates(self) -> dict[str, Estimate]:
        return {key: each for key in SHORT_TITLES if (each := getattr(self, key))}

    @property
    def _maps(self) -> RepairMaps:
        return self._spectrum.maps

    def _k_class(self, name: str, estimator: Callable[[SumsOfSquares], Estimate]) -> Estimate:
        if (sums_of_squares := self.moments.source.sums_of_squares) is None:
            raise InputError(
                f"{name} needs the sums of a linear IV model. Call it on a fit from iv."
            )
        if self.n_clusters or self.moments.source.is_weighted:
            raise InputError(
                f"{name} assumes independent rows of equal variance. Fit without clusters and "
                "sampling weights, or use ujive."
            )
        estimate = estimator(sums_of_squares)
        announce(withheld_notes({name: estimate}), depth=2)
        return estimate

    def _require_noise(self, subject: str) -> None:
        if reason := self.moments.source.why_no_dispersion:
            raise InputError(f"{subject} is not available: {reason}.")

    def __repr__(self) -> str:
        return fit_summary(self.to_dict())
