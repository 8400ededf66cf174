"""What a model knows about its moments, beyond the numbers that the repair uses."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from ..support.arrays import Floats
from ..support.errors import Note
from .joint import JointEstimates
from .sums_of_squares import SumsOfSquares


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that a linear IV model's moments belong to.

    q̂ is the share of the total weight in a moment's cell and, for a 0/1 instrument, at 1.
    """

    names: tuple[str, ...]  # the cell columns
    labels: tuple[Hashable, ...]  # the label of each original moment's cell
    shares: Floats  # (m₀,): q̂


@dataclass(frozen=True)
class SampleFacts:
    """What a fit reports of the sample behind its moments."""

    n_dropped: int = 0  # for missing values or a weight of zero
    n_clusters: int | None = None
    has_size: bool = True  # summary statistics have none, and n is then taken as 1
    kappa_noise: float = 0.0  # the κ̂ that sampling error in the Jacobian gives when κ = 0


@dataclass(frozen=True, eq=False)
class CovarianceLimits:
    """What an estimate of V cannot support. That from independent rows has no limit."""

    why_no_dispersion: str | None = None  # as when V holds the errors b as well as noise
    # If V is a sum over so few independent pieces that their number matters: that, and their name.
    pieces: int | None = None
    piece: str = "cluster"
    # If the cells nest inside the pieces, the piece of each original moment, numbered from 0.
    moment_pieces: tuple[int, ...] | None = None
    excess: Floats | None = None  # U, (m₀, k), if UU′ was added to V to make it semidefinite

    def why_no_inverse(self, m: int) -> str | None:
        """The reason that the inverse of this V of m moments has no meaning, if so."""
        if not self.why_no_dispersion and self.pieces and self.pieces <= m:
            return f"there are only {self.pieces:,} {self.piece}s for {m:,} moments"
        return self.why_no_dispersion


@dataclass(frozen=True, eq=False)
class LinearFacts:
    """What only a linear IV model has."""

    first_stage_f: float | None = None
    effective_f: float | None = None
    cells: Cells | None = None
    absorbed: tuple[str, ...] = ()  # the names of the effects
    sums_of_squares: SumsOfSquares | None = None  # for LIML and MBTSLS
    allows_k_class: bool = True  # those two assume independent errors of equal variance
    absorbs_common_error: bool = False  # whether the controls span the sum of the instruments
    can_debias: bool = False  # whether `debias=True` is a remedy to offer
    # If the debiased estimate is asked for: what it needs, or the reason that there is none.
    joint: JointEstimates | str | None = None
    not_exchangeable: str | None = None  # why the errors have no common mean and variance, if so


@dataclass(frozen=True, eq=False)
class Provenance:
    """The `source` of a `Moments`, in parts by who reads them."""

    description: tuple[tuple[str, str], ...] = ()  # the summary's first lines, as (title, text)
    notes: tuple[Note, ...] = ()
    sample: SampleFacts = field(default_factory=SampleFacts)
    limits: CovarianceLimits = field(default_factory=CovarianceLimits)
    linear: LinearFacts = field(default_factory=LinearFacts)

    @property
    def why_no_dispersion(self) -> str | None:
        """The reason that there is no σ², and so no EB; or None if there is one."""
        return self.linear.not_exchangeable or self.limits.why_no_dispersion
