"""The result of a repair, and what can be asked of it."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..report.html import fit_html
from ..report.text import SHORT_TITLES, fit_summary
from ..report.tidy import MaketablesPlugIn, tidy
from ..support.arrays import as_number
from ..support.errors import InputError, Note, announce, require_choice
from ..support.extras import require_library
from ..support.memory import refuses_out_of_memory
from ..support.tabular import Names
from . import estimators
from .debiased.estimate import Debiased
from .diagnostics.doubts import withheld_notes
from .diagnostics.feature_test import FeatureTest, feature_test
from .diagnostics.permutation_check import PermutationCheck, check_permutations
from .diagnostics.predicted_errors import PredictedErrors, predict_errors
from .diagnostics.variance_test import VarianceTest
from .diagnostics.visual_iv import VisualIV, visual_iv
from .moments import Moments
from .repair_maps import RepairMaps
from .results import ChiSquareTest, Estimate, Path, critical_value, plain_values
from .sample_estimate import SampleEstimate
from .shrinkage import SINGULAR_REASON, Shrinkage, Spectrum, variances
from .sums_of_squares import SumsOfSquares


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(MaketablesPlugIn):
    """GMM, bias-corrected (BC) and empirical Bayes (EB) estimates, with their tests.

    `print(fit)` shows a summary. There are n rows, m moments and p parameters. At the true θ the
    moments equal b/√n, and the errors b are taken to be exchangeable, with mean μ and variance σ².
    G is the moments' Jacobian, W their weight matrix and V their covariance; r = √n·ĝ(θ̂), Λ =
    -(G′WG)⁻¹G′W and M = I + GΛ. Sections are those of Kline (2026).

    An estimate or test that cannot be computed holds NaN, and its `withheld` gives the reason.

    Attributes
    ----------
    gmm : Estimate
        θ̂, with the conventional sandwich, which assumes that b = 0. Like each estimate it has
        `params`, `std_errors`, `tstats` and `pvalues` (p,), `cov` (p, p) and `conf_int()`.
    bc : Estimate
        θ̂ - μ̂Λ1/√n, with standard errors that allow for σ² (sections 7.1 and 8.2).
    eb : Estimate
        BC minus the part of its error that the moment residuals predict (section 7.3).
    debiased : Debiased or None
        With `debias=True`, this package's own estimate, which also allows for weak instruments.
    mu : float
        μ̂ (section 6.1). Divide by √n for the moments' own units.
    mu_identified : bool
        If False, `mu` and `kappa` are 0 and BC has GMM's point estimate. Where sets of instruments
        leave exchangeability undefined, it is False and those two are NaN.
    sigma2, sigma2_raw : float
        σ̂², and the same before truncation at 0 (section 6.2). Both are NaN if σ² is not
        identified, as when the cells nest inside the clusters.
    dispersion : str
        How σ² was estimated: "moments", "j" or "reml". Under "robust" it is REML's (with clusters
        or HAC, at least that of "moments"), and standard errors let each error have its own.
    kappa : float
        κ̂ = ‖M1‖²/m. The nearer it is to 0, the harder μ is to tell from a change in θ.
    j_test : ChiSquareTest
        r′V⁻¹r on m - p degrees of freedom, which tests that every moment holds. It is not minimised
        again, so its p-value is right only if W is efficient.
    hausman : ChiSquareTest
        The test that BC and EB agree, as they should under exchangeability (section 8.3.1).
    variance_test : VarianceTest
        The test that the errors are no larger where the first stage is strong, as they would be if
        the effect differed between cells. It is None in a fit that a release up to 0.5.0 stored.
    leverage_bc, leverage_eb : float
        The largest Lindeberg leverage, L_j′(LΣL′)⁻¹L_j over the columns j of the estimator's
        sensitivity L, where Σ = V + σ̂²(I - 11′/m). Normal intervals need it small (section 8.1.1).
    notes : tuple of str
        Everything dropped, withheld or doubted.
    moments : Moments
        The moments behind the fit. `moments.param_names` and `moments.labels` name the parameters
        and the moments.
    nobs, n_dropped, n_clusters : int or None
        The rows used, the rows dropped and the clusters.
    first_stage_f, effective_f : float or None
        The first stage's F statistics, where the model has them.
    shrinkage : Shrinkage
        The operator Π(s) behind EB.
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
    variance_test: VarianceTest | None = None
    leverage_bc: float
    leverage_eb: float
    notes: tuple[str, ...]
    moments: Moments
    _spectrum: Spectrum = field(repr=False)

    @property
    def nobs(self) -> int | None:
        """The number of rows used, counting frequency weights; None for summary statistics."""
        return int(self.moments.nobs) if self.moments.source.sample.has_size else None

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values or a weight of zero."""
        return self.moments.source.sample.n_dropped

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, the lesser one if they are two-way; None without clusters."""
        return self.moments.source.sample.n_clusters

    @property
    def first_stage_f(self) -> float | None:
        """The first-stage F of a linear IV model, or None for any other model.

        From rows it assumes independent errors of equal variance. With several treatments it is the
        statistic of Cragg and Donald (1993).
        """
        return self.moments.source.linear.first_stage_f

    @property
    def effective_f(self) -> float | None:
        """The effective F of Montiel Olea and Pflueger (2013), or None.

        It allows for unequal variances and clusters. A fit has it if there is one treatment and it
        was made with `debias=True` or by `from_summary`.
        """
        return self.moments.source.linear.effective_f

    @property
    def shrinkage(self) -> Shrinkage:
        """The shrinkage operator Π(s) of Kline (2026), section 7.3, for any error variance s.

        Returns
        -------
        Shrinkage
            `matrix(s)` gives Π(s), and `apply(s, x)` gives Π(s)x. The fit keeps any decomposition
            that they need, so later calls are cheap.

        Raises
        ------
        InputError
            If the fit has no σ² (its `notes` say why).
        """
        self._require_dispersion("Π(s)")
        return Shrinkage(self._spectrum)

    @refuses_out_of_memory
    def path(self, s_values: ArrayLike) -> Path:
        """Compute EB and its standard errors as if σ² were each of several values.

        All the errors are taken to have that variance, also under `dispersion="robust"`.

        Parameters
        ----------
        s_values : float or (k,) array
            Variances of the errors b, from 0 to inf.

        Returns
        -------
        Path
            `s` (k,), and `params` and `std_errors` (k, p).

        Raises
        ------
        InputError
            If a value is negative or NaN, or the fit has no σ² (its `notes` say why).

        Warns
        -----
        InferenceWarning
            If the moment covariance is singular at some s. That row is NaN.
        """
        self._require_dispersion("EB")
        s = variances("s_values", s_values)
        params, variance = self._spectrum.path(s)
        if (undefined := np.isnan(params[:, 0])).any():
            message = f"EB is NaN at s ≤ {s[undefined].max():g}: {SINGULAR_REASON}."
            announce([Note(message, is_doubt=True)])
        return Path(s, params, np.sqrt(variance / self.moments.nobs))

    @refuses_out_of_memory
    def sigma2_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Compute the profile-likelihood interval for σ², for a fit with `dispersion="reml"`.

        It runs from the lowest to the highest σ² whose restricted deviance is within the χ²(1)
        critical value of its minimum. It takes the errors to be normal, and is not in Kline (2026).

        Parameters
        ----------
        level : float
            The coverage, strictly between 0 and 1.

        Returns
        -------
        low, high : float

        Raises
        ------
        InputError
            If `dispersion` is not "reml", `level` is out of range, or the fit has no σ² (its
            `notes` say why).
        """
        if self.dispersion != "reml":
            raise InputError(
                "The interval for σ² comes from REML, and takes the errors to have one variance. "
                "Fit with dispersion='reml'."
            )
        self._require_dispersion("The interval for σ²")
        (curve,) = self._spectrum.likelihood.curves
        return curve.interval(float(critical_value(level)) ** 2)

    @refuses_out_of_memory
    def feature_test(
        self, features: Any = None, *, cell_noise: bool | None = None, categorical: Names = None
    ) -> FeatureTest:
        """Test whether the moments' errors covary with features of the moments, such as regions.

        A rejection is evidence against exchangeability. The test cannot see errors that follow the
        Jacobian (the first stage). See Kline (2026), section 8.3.2. Under `dispersion="robust"`
        it lets their variances differ, as the Hausman test then does.

        Parameters
        ----------
        features : table, Series or dict, optional
            A table that has the cell columns, a pandas object indexed by label, a dict from label
            to value, or a dict of several such features by name. They are matched to the moments by
            label, not position, and centred. Text and categoricals become an indicator for each
            level. Labels that the fit lacks are ignored, and a cell's value serves all its moments.
            A bare array is taken only by a fit whose labels are the default 0, 1 and so on.
        cell_noise : bool, optional
            Whether to test q̂^(-1/2) as well, where q̂ is the share of rows in the moment's cell
            (and, for a 0/1 instrument, with it at 1). By default only if no features are given.
        categorical : str or list of str, optional
            Numeric features whose values are codes.

        Returns
        -------
        FeatureTest
            The joint `statistic`, `df` and `pvalue`, and each feature's own test.

        Raises
        ------
        InputError
            If a moment has no value or several, there is nothing to test, cell noise is asked of a
            model without cells, or the fit has no σ² (its `notes` say why).
        InputTypeError
            If a feature holds something other than numbers or labels, or mixes the two.

        Warns
        -----
        InferenceWarning
            If a feature is constant, is nearly invisible to the test, or may have been misread.
        """
        require_choice("cell_noise", cell_noise, [None, False, True])
        wanted = features is None if cell_noise is None else cell_noise
        self._require_dispersion("The feature test")
        variance = estimators.variance_under(self.dispersion, self._maps, self.sigma2)
        return feature_test(self._maps, self.sigma2, variance, features, wanted, categorical)

    @refuses_out_of_memory
    def visual_iv(self) -> VisualIV:
        """Regress the reduced forms on the first stages, with an intercept.

        The regression is GLS under the fit's W, of δ = ĝ - Gθ̂ on π = -G. GMM is the same line
        through the origin. See Kline (2026), sections 7.1 and 10.5, who takes the name from Angrist
        and Pischke (2009).

        Returns
        -------
        VisualIV
            The estimates `slope`, `intercept` and `mu`, and the points themselves.

        Raises
        ------
        InputError
            If the points lie exactly on a line, or sets of instruments leave a common error
            undefined.
        """
        if reason := self.moments.source.linear.not_exchangeable:
            raise InputError(f"Visual IV is not available: {reason}.")
        return visual_iv(self._maps)

    @refuses_out_of_memory
    def predicted_errors(self) -> PredictedErrors:
        """Predict each moment's error b_j, by its best linear predictor.

        This is not in Kline (2026). `dispersion="reml"` suits it best, and "robust" gives the same:
        it takes the errors to have one variance.

        Returns
        -------
        PredictedErrors
            Predictions, standard errors and z-scores. Print it to see which moments stand out.

        Raises
        ------
        InputError
            If the moment covariance is too near singular for EB, or the fit has no σ² (its `notes`
            say why).
        """
        self._require_dispersion("Predicting the errors")
        return predict_errors(self._maps, self.sigma2)

    @refuses_out_of_memory
    def oracle(self, mu: float, sigma2: float) -> estimators.Oracle:
        """Compute BC and EB with μ and σ² taken as known, as in Kline (2026), section 9.3.

        The fit's `dispersion` plays no part.

        Parameters
        ----------
        mu : float
            The mean of the errors b = √n·g(θ₀).
        sigma2 : float
            Their variance, at least 0.

        Returns
        -------
        Oracle
            The estimates `bc` and `eb`.

        Raises
        ------
        InputError
            If an argument is not one finite number, `sigma2` is negative, or the fit has no σ² (its
            `notes` say why).

        Warns
        -----
        InferenceWarning
            If either estimate is withheld.
        """
        mu, sigma2 = as_number("mu", mu), as_number("sigma2", sigma2)
        self._require_dispersion("The oracle")
        oracle = estimators.oracle(self._maps, mu, variances("sigma2", sigma2)[0])
        announce(withheld_notes({"Oracle BC": oracle.bc, "Oracle EB": oracle.eb}))
        return oracle

    @refuses_out_of_memory
    def mbtsls(self) -> SampleEstimate:
        """Compute the modified bias-corrected 2SLS estimate (MBTSLS) of Kolesár et al. (2015).

        It allows for many instruments whose direct effects are uncorrelated with their first
        stages, and assumes errors of equal variance. It needs a linear IV fit made from rows, as by
        `iv`, with no clusters, `hac` or sampling weights, and uses the differenced instruments if
        the fit is differenced.

        Returns
        -------
        SampleEstimate
            It is withheld, with an `InferenceWarning`, if the first-stage F is at most 1.

        Raises
        ------
        InputError
            If the fit is not of that kind, or has more than one treatment.

        Notes
        -----
        The variance is Theorem 2 of that article as Kolesár's software notes state it, and agrees
        with `ivreg.m` in his MATLAB package ivreg. It was not checked against the article itself,
        and does not reproduce the rejection rates in appendix C of Kline (2026).
        """
        return self._k_class("MBTSLS", SumsOfSquares.mbtsls, "Homoscedastic many-instrument")

    @refuses_out_of_memory
    def liml(self) -> SampleEstimate:
        """Compute the limited-information maximum likelihood (LIML) estimate.

        The estimator is that of Anderson and Rubin (1949). It assumes valid instruments and errors
        of equal variance. It needs a linear IV fit made from rows, as by `iv`, with no clusters,
        `hac` or sampling weights, and uses the differenced instruments if the fit is differenced.

        Returns
        -------
        SampleEstimate
            With conventional standard errors. It is withheld, with an `InferenceWarning`, if the
            likelihood has no finite maximum.

        Raises
        ------
        InputError
            If the fit is not of that kind.
        """
        return self._k_class("LIML", SumsOfSquares.liml, "Conventional")

    @refuses_out_of_memory
    def permutation_check(
        self,
        b: ArrayLike | None = None,
        *,
        draws: int = 10_000,
        seed: int = 0,
        level: float = 0.95,
        threads: int | None = None,
    ) -> PermutationCheck:
        """Probe the normal approximation behind the BC and EB intervals, by permuting the errors.

        With c = b - mean(b), it compares exact and simulated moments of c′M′Mc, which drives σ̂²,
        and of the BC and EB sensitivities times c. It is not a test of exchangeability, which
        permuting imposes.

        Parameters
        ----------
        b : array, optional
            One error for each of `moments.labels`. By default the centred moment residuals r -
            μ̂M1, which hold sampling noise as well as specification error.
        draws : int
            The number of random permutations, at least 2.
        seed : int
            A seed gives the same result at any thread count.
        level : float
            The coverage of the normal interval whose misses are counted.
        threads : int, optional
            By default every core.

        Returns
        -------
        PermutationCheck
            Print it, or read `quadratic`, `bc`, `eb` and `noether_ratio`.

        Raises
        ------
        InputError
            If `b` is constant or has the wrong length, an option is out of range, m × m arrays do
            not fit in memory, or the fit has no σ² (its `notes` say why).
        InputTypeError
            If `b` is not numeric, or a count is not a whole number.
        """
        self._require_dispersion("The permutation check")
        maps = self._maps
        shrunk = estimators.shrunk_rows(maps, maps.inverse(self.sigma2))
        sensitivities = estimators.sensitivities(maps, shrunk, self.bc, self.eb)
        return check_permutations(
            maps, sensitivities, b, draws=draws, seed=seed, level=level, threads=threads
        )

    def to_dict(self) -> dict[str, Any]:
        """Give the summary's contents as values that JSON can hold.

        Returns
        -------
        dict
            `model`, `param_names`, `nobs`, `n_dropped` and `n_moments`; the `to_dict()` of `gmm`,
            `bc`, `eb`, `j_test` and `hausman`; `mu`, `mu_identified`, `sigma2`, `sigma2_raw`,
            `kappa`, `dispersion`, `leverage_bc`, `leverage_eb` and `notes`. Where the fit has them,
            also `debiased`, `variance_test`, `sigma2_interval`, `n_clusters`, `first_stage_f` and
            `effective_f`. A number that is withheld or infinite is None.
        """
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
        if self.variance_test:
            result["variance_test"] = self.variance_test.to_dict()
        result |= plain_values(self, "leverage_bc", "leverage_eb")
        for name in ("first_stage_f", "effective_f"):
            if getattr(self, name) is not None:
                result |= plain_values(self, name)
        return result | {"notes": list(self.notes)}

    def tidy(self, level: float = 0.95) -> Any:
        """Give the estimates as a pandas frame, with a row for each parameter and estimator.

        Parameters
        ----------
        level : float
            The intervals' coverage, strictly between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            With columns `term`, `estimator`, `estimate`, `std_error`, `statistic`, `p_value`,
            `conf_low` and `conf_high`.

        Raises
        ------
        InputError
            If `level` is out of range.
        ModuleNotFoundError
            If pandas is not installed.
        """
        estimates = {SHORT_TITLES[key]: each for key, each in self._estimates.items()}
        return tidy(estimates, self.moments.param_names, level)

    def plot(self, kind: str | None = None, *, param: str | None = None, ax: Any = None) -> Any:
        """Draw one kind of plot, or by default all that this fit allows.

        Parameters
        ----------
        kind : {"visual_iv", "estimates", "path", "errors"}, optional
            The reduced forms against the first stages, for one parameter; the estimates with their
            95% intervals; EB against the assumed σ²; or the moments' predicted errors.
        param : str, optional
            The parameter of "estimates" and "path". By default the first.
        ax : Matplotlib Axes, optional
            Where to draw one kind. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If `kind` or `param` is unknown, this fit has no such plot, or `ax` comes without
            `kind`.
        ModuleNotFoundError
            If Matplotlib is not installed.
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

    def _k_class(
        self, name: str, estimator: Callable[[SumsOfSquares], Estimate], errors: str
    ) -> SampleEstimate:
        """Apply a k-class estimator to the model's sums of squares, if its assumptions can hold."""
        if (sums_of_squares := self.moments.source.linear.sums_of_squares) is None:
            raise InputError(
                f"{name} needs the sums of a linear IV model. Call it on a fit from iv."
            )
        if not self.moments.source.linear.allows_k_class:
            raise InputError(
                f"{name} assumes independent rows of equal variance. Fit without clusters, hac "
                "and sampling weights, or use ujive, which takes clusters and weights."
            )
        estimate = estimator(sums_of_squares)
        return SampleEstimate(
            **vars(estimate),
            param_names=self.moments.param_names,
            nobs=int(self.moments.nobs),
            n_dropped=self.n_dropped,
            first_stage_f=self.first_stage_f,
            notes=announce(withheld_notes({name: estimate})),
            _title=name,
            _errors=errors,
            _model=tuple(row for row in self.moments.source.description if row[0] != "Weighting"),
        )

    def _require_dispersion(self, subject: str) -> None:
        """Raise `InputError`, saying that `subject` is not available, if the fit has no σ²."""
        if reason := self.moments.source.why_no_dispersion:
            raise InputError(f"{subject} is not available: {reason}.")

    def __repr__(self) -> str:
        return fit_summary(self.to_dict())
