"""The paper's data-generating process and its population matrices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Array, Floats, Ints, as_floats, as_number, read_only, require_finite
from ..errors import InputError, require_count
from ..inference.estimators import shrunk_rows
from ..inference.moments import Moments
from ..inference.repair_maps import RepairMaps
from ..kernels.draws import draw_rows
from ..linalg.stacks import outer

_EXTREME_QUANTILE, _SHARE_SPREAD, _INDEX_SPREAD = 2.231, 0.83, 0.67
_OMITTED_SHARE = 0.1  # of rows, whose instruments are all zero
_INTERCEPT, _TAIL_DF = 1.0, 5


@dataclass(frozen=True, eq=False)
class Sample:
    """One data set. `data` has the columns y, t, z and cell, and `errors` is the realised b."""

    data: dict[str, Array]
    errors: Floats

    @property
    def mu(self) -> float:
        return float(self.errors.mean())

    @property
    def sigma2(self) -> float:
        return float(self.errors.var(ddof=1))


@dataclass(frozen=True, kw_only=True)
class Design:
    """A binary treatment, and a binary instrument in m cells with direct effects b/√n.

    The defaults are the paper's baseline. To fit a sample, pass its `data` to `iv` with
    `outcome="y", treatment="t", instruments="z", cells="cell"`, and absorb nothing.

    Parameters
    ----------
    n, m : int
        Rows and cells.
    mu, sigma : float
        The mean and standard deviation of b, which is multivariate t with 5 degrees of freedom.
    effect : float
        The treatment's coefficient.
    rho, noise : float
        The structural error's correlation with the first stage's, and its standard deviation.
    shift : sequence of m floats, optional
        Added to b, which is then not exchangeable. It serves to measure the tests' power.
    """

    n: int = 10_000
    m: int = 40
    mu: float = 8.0
    sigma: float = 8.0
    effect: float = 1.0
    rho: float = 0.1
    noise: float = 1.0
    shift: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        m = require_count("m", self.m, least=4)
        vars(self).update(m=m, n=require_count("n", self.n, least=10 * m))
        for name in ("mu", "sigma", "effect", "rho", "noise"):
            vars(self)[name] = as_number(name, getattr(self, name))
        if self.sigma < 0 or self.noise <= 0 or abs(self.rho) > 1:
            raise InputError(
                f"A design needs sigma ≥ 0, noise > 0 and -1 ≤ rho ≤ 1, not {self.sigma}, "
                f"{self.noise} and {self.rho}."
            )
        if self.shift is not None:
            shift = require_finite("shift", as_floats("shift", self.shift))
            if shift.shape != (m,):
                raise InputError(f"shift must have {m} values, one per cell, not {shift.shape}.")
            vars(self).update(shift=tuple(shift.tolist()))

    @cached_property
    def shares(self) -> Floats:
        """q: the probability that a row is in each cell with z = 1. They sum to 0.9."""
        raw = self._lognormal_grid(_SHARE_SPREAD)
        return read_only(raw * (1 - _OMITTED_SHARE) / raw.sum())

    @cached_property
    def index(self) -> Floats:
        """π*: the instrument's shift of the treatment's probit index, in each cell."""
        raw, half = self._lognormal_grid(_INDEX_SPREAD), (self.m + 1) // 2
        index = np.empty(self.m)
        index[::2], index[1::2] = raw[:half], raw[half:][::-1]
        return read_only(index * 3 * np.sqrt(self.m / 40) / np.linalg.norm(raw))

    @cached_property
    def population(self) -> Moments:
        """G = -π, W = S and V in the population, at the true effect."""
        return self._moments_at(self._all_shares, special.ndtr(self._all_index))

    @property
    def risk_ratio(self) -> float:
        """V_EB/V_BC in the population, at σ² = sigma²."""
        maps, s = RepairMaps(self.population), self.sigma**2
        bc = maps.bc_sensitivity
        eb = bc - shrunk_rows(maps, s)
        return float((maps.variance(eb, s) / maps.variance(bc, s))[0, 0])

    def sample(self, seed: int = 0, draw: int = 0) -> Sample:
        """The data set that `monte_carlo` uses for this draw under this seed."""
        seed, draw = require_count("seed", seed, least=0), require_count("draw", draw, least=0)
        rng = next(streams(seed, range(draw, draw + 1)))
        errors, counts, rows = self._draw(rng, draw_rows)
        order = rng.permutation(self.n)
        cells = np.repeat(np.arange(self.m + 1), counts)[order]
        z = cells < self.m
        cells[~z] = rng.choice(self.m, counts[-1], p=self.shares / self.shares.sum())
        return Sample({"y": rows[0, order], "t": rows[1, order], "z": z, "cell": cells}, errors)

    @cached_property
    def _all_shares(self) -> Floats:
        return np.append(self.shares, _OMITTED_SHARE)

    @cached_property
    def _all_index(self) -> Floats:
        return np.append(self.index, 0.0)

    def _draw(
        self, rng: np.random.Generator, kernel: Callable[..., Floats]
    ) -> tuple[Floats, Ints, Floats]:
        """b, the count of each cell with the omitted one last, and what `kernel` makes of them."""
        scale = self.sigma * ((_TAIL_DF - 2) / rng.chisquare(_TAIL_DF)) ** 0.5  # one for all cells
        errors = rng.normal(self.mu, scale, self.m + 1)
        baseline, errors[-1] = errors[-1], 0.0  # every row has the baseline error
        if self.shift is not None:
            errors[:-1] += self.shift
        levels = errors / self.n**0.5 + (_INTERCEPT + baseline / self.n**0.5)
        counts = rng.multinomial(self.n, self._all_shares)
        slopes = self.effect, self.noise * self.rho, self.noise * (1 - self.rho**2) ** 0.5
        return errors[:-1], counts, kernel(rng, counts, self._all_index, levels, slopes)

    def _moments_at(self, shares: Floats, treated: Floats) -> Moments:
        """The population's moments at other shares and treatment rates, the omitted cell's last."""
        first_stage = treated[..., :-1] - treated[..., -1:]
        return Moments(
            np.full((*shares.shape[:-1], 1), self.effect),
            np.zeros_like(first_stage),
            -first_stage[..., None],
            instrument_cov(shares),
            contrast_cov(self.noise**2 / shares),
            self.n,
            param_names=["t"],
            labels=range(self.m),
        )

    def _lognormal_grid(self, spread: float) -> Floats:
        ends = special.ndtr([-_EXTREME_QUANTILE, _EXTREME_QUANTILE])
        return np.exp(spread * special.ndtri(np.linspace(ends[0], ends[1], self.m)))


def streams(seed: int, draws: range) -> Iterator[np.random.Generator]:
    """A random stream for each draw, so that no result depends on how draws are shared out.

    One generator is given a fresh random state each time: making another costs as much as
    thousands of rows.
    """
    states = np.random.PCG64(seed).advance(4 * draws.start).random_raw((len(draws), 4))
    rng = np.random.Generator(np.random.SFC64(0))
    blank = dict(rng.bit_generator.state)
    for state in states:
        rng.bit_generator.state = blank | {"state": {"state": state}}
        yield rng


def instrument_cov(shares: Floats) -> Floats:
    """S = diag(q) - qq′, from every cell's share with the omitted cell's last."""
    q = shares[..., :-1]
    matrix = outer(q, -q)
    np.einsum("...jj->...j", matrix)[...] += q
    return matrix


def contrast_cov(variances: Floats) -> Floats:
    """The covariance of independent means less the last. At 1/q it is S⁻¹ (Sherman-Morrison)."""
    *stack, cells = variances.shape
    matrix = np.full((*stack, cells - 1, cells - 1), variances[..., -1:, None])
    np.einsum("...jj->...j", matrix)[...] += variances[..., :-1]
    return matrix
