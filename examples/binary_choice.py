"""The binary-choice model of Kline (2026): P(y = 1) = F(x′β), restricted to β = θ·1.

Each row sees one of m menus and a wage, so x is the wage times the menu's indicator. The moments
are the scores, rescaled by E[f·xx′]⁻¹ so that their errors are the menus' own. Under the logit
link the Jacobian is then constant and μ is not identified; under the probit link it is.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import ebgmm_fast as ebgmm

LINKS = {"logit": stats.logistic, "probit": stats.norm}
ROWS, MENUS, TRUE_SLOPE, MEAN_ERROR, ERROR_SPREAD = 200_000, 20, 1.0, 15.0, 5.0
WAGES = np.array([-1.0, -0.8, 0.8, 1.0])  # times each menu's scale


class Choices(NamedTuple):
    menu: np.ndarray
    wage: np.ndarray
    y: np.ndarray


def wages(menu: np.ndarray, level: np.ndarray) -> np.ndarray:
    return np.linspace(0.5, 2.5, MENUS)[menu] * WAGES[level]


def simulate(link: str, rng: np.random.Generator, n: int = ROWS) -> Choices:
    menu = rng.integers(MENUS, size=n)
    wage = wages(menu, rng.integers(len(WAGES), size=n))
    chance, errors = LINKS[link].cdf(TRUE_SLOPE * wage), rng.normal(MEAN_ERROR, ERROR_SPREAD, MENUS)
    chance += wage * errors[menu] / np.sqrt(n) * chance * (1 - chance)
    return Choices(menu, wage, rng.random(n) < chance)


def population(link: str, copies: int = 100) -> Choices:
    """Rows in which y has exactly the model's mean and variance at every menu and wage.

    The scores are linear in y, so the sample's G and V are then the population's.
    """
    menu, level, sign, _ = np.indices((MENUS, len(WAGES), 2, copies)).reshape(4, -1)
    wage = wages(menu, level)
    chance = LINKS[link].cdf(TRUE_SLOPE * wage)
    return Choices(menu, wage, chance + (2 * sign - 1) * np.sqrt(chance * (1 - chance)))


def fit(link: str, choices: Choices, **options) -> ebgmm.Fit:
    (menu, wage, y), distribution = choices, LINKS[link]
    x = np.eye(MENUS)[menu] * wage[:, None]

    def moments(theta: np.ndarray) -> np.ndarray:
        index = theta[0] * wage
        below, above = distribution.cdf(index), distribution.sf(index)
        density = distribution.pdf(index)
        scale = np.bincount(menu, density * wage**2) / len(y)  # E[f·xx′] is diagonal
        return x * ((y - below) * density / (below * above) / scale[menu])[:, None]

    return ebgmm.gmm(moments, start=[0.5], param_names=["slope"], **options)


def main() -> None:
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)  # the summary has each as a note
    for link in LINKS:
        exact = fit(link, population(link))
        verdict = "identified" if exact.mu_identified else "not identified"
        print(f"{link.upper()}. In the population κ = {exact.kappa:.3g}, and μ is {verdict}.")
        print(f"In a sample whose true slope is {TRUE_SLOPE} and mean error {MEAN_ERROR}:\n")
        print(fit(link, simulate(link, np.random.default_rng(0))), end="\n\n")


if __name__ == "__main__":
    main()
