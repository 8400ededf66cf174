"""What a long-run covariance can support. The thresholds are this package's own.

With L lags, a run of L + 1 periods is about as informative as a cluster, and is called a span.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ...inference.provenance import CovarianceLimits
from ...support.arrays import Floats, Mask
from ...support.errors import Note, counted, listing
from ..assumption import Meat

_ONE_SPAN, _FEW_SPANS = 0.9, 10
_SPANS_FOR_EB = 4  # for each moment; in simulations EB's tests fail from about 3 down
_SPAN = "independent span"


@dataclass(frozen=True, kw_only=True)
class LongRunMeat(Meat):
    """A meat summed over pairs of periods, with weights K."""

    method: str
    lags: str  # in words
    spans: int  # Σ 1/(K1), which for the K of clusters would be their number
    concentration: Floats  # (m,): a′Ka/(Σa)² for each moment's Σ wz² by period, a
    unit: str | None  # the column within which lags are taken

    @property
    def title(self) -> str:
        """The method, with its lags."""
        return f"{self.method} ({self.lags})"

    @property
    def description(self) -> tuple[tuple[str, str], ...]:
        """The line that names the method and its lags."""
        return (("HAC", f"{self.method}, {self.lags}"),)

    def support(
        self, labels: list[Hashable], varies: Mask, rank: int, weighting: str
    ) -> tuple[CovarianceLimits, list[Note]]:
        """σ² is not identified if the lags cover most moments' rows, and few spans limit V⁻¹."""
        shares, notes = self.concentration * varies, list[Note]()
        if 2 * np.sum(shares > _ONE_SPAN) > varies.sum():
            reason = (
                "most moments' rows lie within HAC's lags of each other, so V absorbs the moments' "
                "errors and σ² is not identified. Use fewer lags, or cells that span more periods"
            )
            reason += f"; or for BC alone, cluster by {self.unit!r}" if self.unit else ""
            return CovarianceLimits(reason, self.spans, _SPAN), []
        if few := [labels[j] for j in np.flatnonzero(shares * _FEW_SPANS > 1)]:
            text = (
                f"Given HAC's lags, in effect under {_FEW_SPANS} {_SPAN}s of periods lie behind "
                f"{counted(len(few), 'moment')}: {listing(few)}. Their variances are noisy and "
                "hold part of their errors, which biases σ² down."
            )
            notes.append(Note(text, is_doubt=True))
        if self.spans < _SPANS_FOR_EB * rank:
            text = (
                f"{self._count}, under {_SPANS_FOR_EB} for each of {rank:,} moments. EB's standard "
                "error may then be much too small: report BC, or use fewer moments."
            )
            notes.append(Note(text, is_doubt=True))
        if weighting == "efficient" and self.spans < _FEW_SPANS * rank:
            text = (
                f"Efficient weights from {counted(self.spans, _SPAN)} of periods for {rank:,} "
                "moments are noisy, which makes every standard error too small. Use "
                "weighting='2sls'."
            )
            notes.append(Note(text, is_doubt=True))
        return CovarianceLimits(None, self.spans, _SPAN), notes

    def checked(self, cov: Floats) -> tuple[Floats, list[Note]]:
        """Warn of few spans."""
        text = f"{self._count}, so standard errors are unreliable."
        return cov, [Note(text, is_doubt=True)] if self.spans < _FEW_SPANS else []

    @property
    def _count(self) -> str:
        return f"Given HAC's lags, the periods make only {counted(self.spans, _SPAN)}"
