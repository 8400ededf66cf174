"""The repair of a set of moments, and the object that holds it."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InferenceWarning, InputTypeError
from ..report.text import fit_summary
from . import estimators
from .doubts import design_notes, dominance_notes
from .moments import Moments, Note
from .permutation_check import PermutationCheck, check_permutations
from .results import ChiSquareTest, Estimate, Path
from .shrinkage import SINGULAR_REASON, Shrinkage, Spectrum, variances
from .system import System


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """GMM, bias-corrected and empirical Bayes estimates. `print(fit)` shows them.

    Attributes
    ----------
    gmm, bc, eb : Estimate
        GMM has the conventional sandwich; BC and EB allow for the moments' errors.
    mu, sigma2, sigma2_raw : float
        The mean and variance of the errors b = √n·g(θ₀); the variance before truncation at 0.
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
    mu: float
    mu_identified: bool
    sigma2: float
    sigma2_raw: float
    kappa: float
    j_test: ChiSquareTest
    hausman: ChiSquareTest
    leverage_bc: float
    leverage_eb: float
    notes: tuple[str, ...]
    moments: Moments
    _spectrum: Spectrum = field(repr=False)

    @property
    def nobs(self) -> int:
        return int(self.moments.nobs)

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self.moments.source.n_dropped

    @property
    def shrinkage(self) -> Shrinkage:
        """Π(s), through the eigendecomposition that the fit already holds."""
        return Shrinkage(self._spectrum)

    def path(self, s_values: ArrayLike) -> Path:
        """EB and its standard errors as if σ² were each of `s_values`, 0 ≤ s ≤ inf."""
        s = variances("s_values", s_values)
        params, variance = self._spectrum.path(s)
        if (undefined := np.isnan(params[:, 0])).any():
            message = f"EB is NaN at s ≤ {s[undefined].max():g}: {SINGULAR_REASON}."
            warnings.warn(message, InferenceWarning, stacklevel=2)
        return Path(s, params, np.sqrt(variance / self.nobs))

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
        sensitivities = _sensitivities(self._spectrum, self.sigma2, self.bc, self.eb)
        system = self._spectrum.system
        return check_permutations(
            system, sensitivities, b, draws=draws, seed=seed, level=level, threads=threads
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
        for name, estimate in (("gmm", self.gmm), ("bc", self.bc), ("eb", self.eb)):
            result[name] = _numbers(estimate, "params", "std_errors", "tstats", "pvalues", "cov")
            result[name] |= {"conf_int": _plain(estimate.conf_int()), "withheld": estimate.withheld}
        result |= _numbers(self, "mu", "mu_identified", "sigma2", "sigma2_raw", "kappa")
        for name, test in (("j_test", self.j_test), ("hausman", self.hausman)):
            result[name] = _numbers(test, "statistic", "df", "pvalue") | {"withheld": test.withheld}
        result |= _numbers(self, "leverage_bc", "leverage_eb")
        if source.first_stage_f is not None:
            result |= _numbers(source, "first_stage_f")
        return result | {"notes": list(self.notes)}

    def __repr__(self) -> str:
        return fit_summary(self.to_dict())


def fit_moments(moments: Moments) -> Fit:
    """Repair `moments`. Warnings point at the caller of the public function that calls this."""
    if not isinstance(moments, Moments):
        raise InputTypeError(f"repair takes an ebgmm.Moments, not {type(moments).__name__}.")
    system = System(moments)
    gmm = estimators.gmm_estimate(system)
    sigma2_raw = system.moment_dispersion()
    sigma2 = max(0.0, sigma2_raw)
    spectrum = Spectrum(system)
    bc, eb = estimators.bc_estimate(system, sigma2), estimators.eb_estimate(spectrum, sigma2)
    j_test, hausman = estimators.j_test(system), estimators.hausman_test(spectrum, sigma2, bc, eb)
    sensitivities = _sensitivities(spectrum, sigma2, bc, eb)
    leverage_bc, leverage_eb = (
        np.nan if estimate.withheld else estimators.leverage(system, sensitivities[name], estimate)
        for name, estimate in (("BC", bc), ("EB", eb))
    )

    notes = [*moments.source.notes, *design_notes(system, gmm)]
    notes += dominance_notes(system, sensitivities)
    reasons = {"BC": bc.withheld, "EB": eb.withheld, "The J test": j_test.withheld}
    notes += [Note(f"{k} is withheld: {why}.", is_doubt=True) for k, why in reasons.items() if why]
    if hausman.withheld:
        notes.append(Note(f"The Hausman test is undefined: {hausman.withheld}."))
    for note in notes:
        if note.is_doubt:
            warnings.warn(note.text, InferenceWarning, stacklevel=3)

    return Fit(
        gmm=gmm,
        bc=bc,
        eb=eb,
        mu=system.mu,
        mu_identified=system.mu_identified,
        sigma2=sigma2,
        sigma2_raw=sigma2_raw,
        kappa=system.kappa,
        j_test=j_test,
        hausman=hausman,
        leverage_bc=leverage_bc,
        leverage_eb=leverage_eb,
        notes=tuple(note.text for note in notes),
        moments=moments,
        _spectrum=spectrum,
    )


def _sensitivities(spectrum: Spectrum, s: float, bc: Estimate, eb: Estimate) -> dict[str, Floats]:
    """Λ_BC and Λ_EB, for those of the two that are not withheld."""
    both = (("BC", bc, spectrum.system.bc_sensitivity), ("EB", eb, spectrum.sensitivity(s)))
    return {name: rows for name, estimate, rows in both if not estimate.withheld}


def _numbers(owner: object, *names: str) -> dict[str, Any]:
    return {name: _plain(getattr(owner, name)) for name in names}


def _plain(value: Any) -> Any:
    plain = np.array(value, dtype=object)
    plain[~np.isfinite(value)] = None
    return plain.tolist()
