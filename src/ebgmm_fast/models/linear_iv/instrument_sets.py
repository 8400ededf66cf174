"""Whether the errors of several instruments, or sets of them, can be taken as exchangeable.

Each column of each set has an error of its own, and a row's direct effect is their sum. That is a
model of the errors even where sets overlap, unless it rests on how they happen to be written.
"""

from functools import partial
from itertools import compress

import numpy as np

from ...data.spec import CONSTANT
from ...regression.refinement import Regression
from ...support.errors import Note
from .moment_cells import is_dummy, set_title

_WIDELY = 20.0  # the ratio of scales from which a choice of units is the likely cause
_DEPENDENT = 1e-8  # of a column's sum of squares, once the effects and controls are out


def exchangeability_of_sets(regression: Regression) -> tuple[str | None, list[Note]]:
    """Check that one mean and one variance can describe the errors of all sets of instruments.

    They cannot if a set adds nothing to the others, or if sets in different units overlap. The
    result is the reason that they cannot (None if they can), and otherwise, for several sets, a
    note on what BC and EB assume.
    """
    first_pass, partialled, moments = regression.first_pass, regression.partial, {}
    are_dummies = True
    for stated, (term, at) in zip(
        first_pass.spec.sets, regression.layout.places.items(), strict=True
    ):
        if partialled.varies[at].any():
            moments[stated] = np.zeros_like(partialled.varies)
            moments[stated][at] = partialled.varies[at]
            are_dummies &= all(is_dummy(first_pass, j) for j in term.instruments)
    if len(moments) < 2:
        return None, []
    share_units = are_dummies or len({frozenset(each.instruments) for each in moments}) == 1
    if partialled.zz.nullity:
        rank = partial(partialled.zz.rank_of, tolerance=_DEPENDENT)
        whole = rank(partialled.varies)
        for stated, own in reversed(moments.items()):
            if rank(partialled.varies & ~own) == whole:
                return (
                    f"the instruments {set_title(stated)} add nothing to the other sets, so the "
                    "errors' model would depend on whether they are listed. Leave them out"
                ), []
        if not share_units and sum(rank(own) for own in moments.values()) > whole:
            return (
                "the sets of instruments overlap and are in different units, so a direct effect "
                "can be credited to either, and a common error has no meaning. Use one instrument "
                "in all sets, or only dummies"
            ), []
    text = "BC and EB take the errors of the sets of instruments to share one mean and variance."
    if share_units:
        return None, [Note(text)]
    return None, [Note(f"{text} That holds only if their instruments share their units.", True)]


def scale_notes(regression: Regression) -> list[Note]:
    """Raise a doubt if the instrument columns that are used differ widely in scale.

    A column's scale is the gap between its values if it has only two, so that a rare dummy is like
    a common one. Otherwise it is its standard deviation.
    """
    first_pass, terms, scales = regression.first_pass, regression.layout.terms, {}
    gram = first_pass.tables.by_level(CONSTANT)[:, 0] / first_pass.total_weight
    for term, at in regression.layout.places.items():
        is_used = regression.partial.varies[at].reshape(-1, len(term.entries)).any(axis=0)
        for j in compress(term.instruments, np.ravel(is_used)):
            values = first_pass.summary.instrument_values[j - 1]
            variance = np.ptp(list(values)) ** 2 if values else gram[j, j] - gram[0, j] ** 2
            if variance > 0:
                scales[terms.instruments[j - 1]] = variance**0.5
    if not scales or (ratio := max(scales.values()) / min(scales.values())) <= _WIDELY:
        return []
    names = sorted(scales, key=scales.__getitem__)
    text = (
        f"The instruments differ widely in scale: {names[-1]!r} varies {ratio:,.0f} times as much "
        f"as {names[0]!r}. BC and EB take each one's direct effect per unit to be alike, so they "
        "depend on the units. Put the instruments in units in which that is plausible, as by "
        "dividing each by its standard deviation."
    )
    return [Note(text, is_doubt=True)]
