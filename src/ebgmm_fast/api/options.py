"""The options of a fit, checked before any work so that a slip costs no pass over the data."""

from ..inference.dispersion import DISPERSIONS
from ..models.reduced import WEIGHTINGS
from ..support.errors import require_choice


def check_options(
    dispersion: str, differenced: bool, weighting: str = "2sls", debias: bool = False
) -> None:
    """Raise `InputError` if one of these options of `iv` has a value that it does not take."""
    require_choice("dispersion", dispersion, DISPERSIONS)
    require_choice("weighting", weighting, list(WEIGHTINGS))
    require_choice("differenced", differenced, [False, True])
    require_choice("debias", debias, [False, True])
