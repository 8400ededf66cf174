"""The data-generating process of Kline (2026), section 9.1, and its population matrices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..inference.estimators import shrunk_rows
from ..inference.moments import Moments
from ..inference.repair_maps import RepairMaps
from ..kernels.draws import draw_rows
from ..linalg.stacks import outer
from ..support.arrays import Array, Floats, Ints, as_floats, as_number, read_only, require_finite
from ..support.errors import InputError, require_count

_EXTREME_QUANTILE, _SHARE_SPREAD, _INDEX_SPREAD = 2.231, 0.83, 0.67
_OMITTED_SHARE = 0.1  # of rows, whose instruments are all zero
_INTERCEPT, _TAIL_DF = 1.0, 5


@dataclass(frozen=True, eq=False)
class Sample:
    """One simulated data set, as `Design.sample` returns it.

    Attributes
    ----------
    data : dict of (n,) arrays
        The outcome "y", the treatment "t", the instrument "z" and each row's "cell".
    errors : (m,) array
        The realised b. The instrument's direct effect in cell j is b_j/√n.
    """

    data: dict[str, Array]
    errors: Floats

    @property
    def mu(self) -> float:
        """The realised μ: the mean of `errors`."""
        return float(self.errors.mean())

    @property
    def sigma2(self) -> float:
        """The realised σ²: the variance of `errors`, with the divisor m - 1."""
        return float(self.errors.var(ddof=1))


@dataclass(frozen=True, kw_only=True)
class Design:
    """A binary treatment, and a binary instrument in m cells with direct effects b/√n.

    This is the design of Kline (2026), section 9.1, and the defaults are its baseline. With Z_j the
    instrument times the indicator of cell j, and ν and η independent standard normals,

        t = 1{Z′π* + ν > 0}
        y = 1 + effect·t + (Z′b + b₀)/√n + noise·(rho·ν + √(1 - rho²)·η)

    where b₀ is drawn with b and shared by all rows. To fit a sample, pass its `data` to `iv` with
    `outcome="y", treatment="t", instruments="z", cells="cell"`, and absorb nothing.

    Parameters
    ----------
    n : int
        The number of rows, at least 10m.
    m : int
        The number of cells, at least 4.
    mu, sigma : float
        The mean and standard deviation of b, which is multivariate t with 5 degrees of freedom.
    effect : float
        The treatment's coefficient.
    rho : float
        The correlation of the structural error with the first stage's.
    noise : float
        The standard deviation of the structural error.
    shift : sequence of m floats, optional
        Added to b, which is then not exchangeable. It serves to measure the tests' power.

    Raises
    ------
    InputTypeError
        If n or m is not a whole number.
    InputError
        If n or m is too small, sigma < 0, noise ≤ 0, rho is outside [-1, 1], or `shift` is not m
        finite numbers.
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
        """The (m,) probabilities q that a row is in each cell with z = 1. They sum to 0.9."""
        raw = self._lognormal_grid(_SHARE_SPREAD)
        return read_only(raw * (1 - _OMITTED_SHARE) / raw.sum())

    @cached_property
    def index(self) -> Floats:
        """The (m,) π*: the instrument's shift of the treatment's probit index, in each cell."""
        raw, half = self._lognormal_grid(_INDEX_SPREAD), (self.m + 1) // 2
        index = np.empty(self.m)
        index[::2], index[1::2] = raw[:half], raw[half:][::-1]
        return read_only(index * 3 * np.sqrt(self.m / 40) / np.linalg.norm(raw))

    @cached_property
    def population(self) -> Moments:
        """The population's `Moments` at the true effect and b = 0, with G = -π, W = S and V."""
        return self._moments_at(self._all_shares, special.ndtr(self._all_index))

    @property
    def risk_ratio(self) -> float:
        """The ratio of EB's variance to BC's in the population, at σ² = sigma²."""
        maps, s = RepairMaps(self.population), self.sigma**2
        bc = maps.bc_sensitivity
        eb = bc - shrunk_rows(maps, maps.inverse(s))
        return float((maps.variance(eb, s) / maps.variance(bc, s))[0, 0])

    def sample(self, seed: int = 0, draw: int = 0) -> Sample:
        """Simulate the data set that `monte_carlo` uses for one draw.

        Parameters
        ----------
        seed : int
            The study's seed.
        draw : int
            The draw's number, from 0.

        Returns
        -------
        Sample
            The n rows, and the realised errors b.

        Raises
        ------
        InputTypeError
            If `seed` or `draw` is not a whole number.
        InputError
            If either is negative.
        """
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
        low, high = special.ndtr([-_EXTREME_QUANTILE, _EXTREME_QUANTILE])
        return np.exp(spread * special.ndtri(np.linspace(low, high, self.m)))


def streams(seed: int, draws: range) -> Iterator[np.random.Generator]:
    """Yield a random stream for each draw, so that no result depends on how draws are shared out.

    The draws must be consecutive. Each stream is the same object with a fresh state, so finish with
    it before taking the next. Making another would cost as much as thousands of rows.
    """
    states = np.random.PCG64(seed).advance(4 * draws.start).random_raw((len(draws), 4))
    rng = np.random.Generator(np.random.SFC64(0))
    blank = dict(rng.bit_generator.state)
    for state in states:
        rng.bit_generator.state = blank | {"state": {"state": state}}
        yield rng


def instrument_cov(shares: Floats) -> Floats:
    """The covariance S = diag(q) - qq′ of the cells' indicators, (..., m, m).

    `shares`, (..., m + 1), is q followed by the omitted cell's share.
    """
    q = shares[..., :-1]
    matrix = outer(q, -q)
    np.einsum("...jj->...j", matrix)[...] += q
    return matrix


def contrast_cov(variances: Floats) -> Floats:
    """The covariance (..., m, m) of m + 1 independent means, each minus the last of them.

    If the means' variances are one over the cells' shares, the result is S⁻¹.
    """
    *stack, cells = variances.shape
    matrix = np.full((*stack, cells - 1, cells - 1), variances[..., -1:, None])
    np.einsum("...jj->...j", matrix)[...] += variances[..., :-1]
    return matrix
