"""What is assumed of how the rows' errors covary, and the meat Σ ss′ of the sandwich that follows.

A standard error of linear IV is computed in five steps. `iv_moments` runs the first four:

    1. `Regression.of` absorbs the effects and the controls from the first pass's cross-products.
       That gives Z̃′Z̃ and Z̃′Ỹ, and from them θ̂.
    2. `Partialled.residual` writes ê = ỹ - T̃θ̂ as a function of a raw row.
    3. `Covariance.meat` makes another pass, and sums the scores s = wêz̃ in its own way. None forms
       the n × m matrix Z̃.
    4. V = n(Z̃′Z̃)⁻¹·meat·(Z̃′Z̃)⁻¹, by `Partialled.zz.sandwich`, goes into `Moments`.
    5. `inference.estimators` gives GMM the covariance ΛVΛ′/n. BC and EB get L(V + σ̂²Q)L′/n,
       with L their own sensitivity: Kline (2026), section 8.2.

There is no small-sample factor. OLS takes steps 1 to 3 with the treatments as instruments, and its
covariance is (T̃′T̃)⁻¹·meat·(T̃′T̃)⁻¹.

A covariance is a subclass of `Covariance`, which is the user's choice, and one of `Meat`, which is
what its pass found. The defaults of both are those of independent rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..data.spec import Key
from ..inference.provenance import CovarianceLimits
from ..linalg.implicit import Matrix
from ..regression.refinement import Regression
from ..regression.residuals import Residuals
from ..support.arrays import Array, Floats, Ints, Mask
from ..support.errors import InputError, Note

_NO_RESIDUAL = 1e-12  # the share of the outcome's sum of squares that is rounding error


class ScoreSums(NamedTuple):
    """The sums of some scores by the levels of a key."""

    labels: list[Array]  # (levels,) for each column of the key
    sums: Floats  # (levels, scores)
    # If the scores are moments, whose limits are wanted: the sums of their squares, and the rows.
    squares: Floats | None = None
    nobs: int = 0


class Pieces(NamedTuple):
    """How the independent pieces of a sample, such as its clusters, spread over the model."""

    name: str  # of one piece
    concentration: Floats  # (m,): one over the effective number of pieces behind each moment
    links: Ints  # for each effect, first: at least the number of (piece, level) pairs that occur


@dataclass(frozen=True)
class Meat:
    """The meats that a pass has summed, and what they can support.

    `matrices`, (m, m) each, are one for each of the `Residuals`, with ê first, and then one for
    each of their `meat_pairs`. `notes` are on how the labels were read.
    """

    matrices: Sequence[Matrix]
    notes: tuple[Note, ...] = ()

    @property
    def structural(self) -> Matrix:
        """The meat of the structural residual ê, from which V is made."""
        return self.matrices[0]

    @property
    def title(self) -> str:
        """What to call the standard errors, at the start of a sentence."""
        return "Heteroscedasticity-robust"

    @property
    def description(self) -> tuple[tuple[str, str], ...]:
        """Any lines for the head of a summary, as (title, text)."""
        return ()

    @property
    def n_clusters(self) -> int | None:
        """The number that a result reports under this name."""
        return None

    @property
    def pieces(self) -> list[Pieces]:
        """Each way in which the rows fall into independent pieces, if those are not single rows."""
        return []

    @property
    def may_be_indefinite(self) -> bool:
        """Whether V must go through `negative_part`."""
        return False

    def limits(
        self, regression: Regression, residuals: Residuals, labels: list[Hashable], weighting: str
    ) -> tuple[CovarianceLimits, list[Note]]:
        """The `support` for a regression's moments."""
        partialled = regression.partial
        return self.support(labels, partialled.varies, partialled.instrument_rank, weighting)

    def support(
        self, labels: list[Hashable], varies: Mask, rank: int, weighting: str
    ) -> tuple[CovarianceLimits, list[Note]]:
        """What the V of some moments leaves unidentified, and any doubts about it.

        `varies` (m,) marks the moments that are kept, and `rank` counts the independent ones.
        """
        return CovarianceLimits(), []

    def negative_part(self, cov: Floats) -> tuple[Floats, list[Note]]:
        """The U, (m, k), for which V + UU′ is positive semidefinite, and a note if there is one."""
        return cov[:, :0], []

    def checked(self, cov: Floats) -> tuple[Floats, list[Note]]:
        """The (p, p) covariance of a single estimate, repaired if need be, and any doubts."""
        return cov, []


class Covariance(ABC):
    """An assumption on how the rows' errors covary. It is made once, at the entry point."""

    title: ClassVar[str]  # as in "the robust standard error"
    allows_debias: ClassVar[bool] = True  # whether `meat` takes the joint residuals

    @property
    def columns(self) -> tuple[str, ...]:
        """The label columns along which rows depend on each other: `Spec.dependence`."""
        return ()

    @property
    def keys(self) -> list[Key]:
        """The keys by which scores must be summed for `meat_of_sums`."""
        return [self.columns] if self.columns else []

    @abstractmethod
    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        """Sum the meat of the partialled instruments with each residual.

        It raises `InputError` if there is no sampling error to measure.
        """

    @abstractmethod
    def meat_of_sums(self, by_key: Sequence[ScoreSums]) -> Meat:
        """The meat of a few scores that a model has summed itself, by each of the `keys`.

        If there are no keys, the one entry holds each row's own scores.
        """


def require_noise(regression: Regression, residual_squares: float) -> None:
    """Raise `InputError` if the sum of squares Σ wê² is no more than rounding error."""
    if residual_squares <= _NO_RESIDUAL * regression.partial.yy_scale[0]:
        raise InputError(
            f"The outcome {regression.first_pass.spec.outcome[0]!r} is an exact linear function of "
            "the treatment and controls, so there is no sampling error to measure."
        )
