"""Choose how a first pass is made: through groups where they compress, and else from the rows."""

from contextlib import suppress

from ..data.sources.base import ONE_SHOT, RowSource
from ..data.sources.held import InMemory
from ..groups.compression import compress
from ..groups.plan import Plan, expected_groups, looks_discrete
from ..support.errors import StartAgain
from .first_pass import FirstPass
from .from_groups import FromGroups
from .from_rows import FromRows
from .terms import Terms

# Finding a row's group costs less than two passes over the row while the groups stay in cache,
# and are few beside the rows. A handful are always worth it.
MOST_GROUPS, _ROWS_PER_GROUP, FEW_GROUPS = 1 << 16, 64, 4096


def first_pass(source: RowSource, terms: Terms, needs_rows: bool = False) -> FirstPass:
    """Sum a model's tables from a source, through groups if they promise to be few.

    A source that can be read only once is always grouped. `needs_rows` says that a later pass needs
    the rows themselves, so that groups will not do. The caller must then give a source that can be
    read again.
    """
    with source.closed_on_error():
        return _by_best_route(source, terms, needs_rows)


def _by_best_route(source: RowSource, terms: Terms, needs_rows: bool) -> FirstPass:
    spec, preview = source.spec, source.preview()
    discrete = [name for name in spec.regressors if looks_discrete(preview.numbers[name])]

    if not source.is_repeatable:
        plan = Plan.of(spec, preview, discrete, ONE_SHOT)
        if not spec.dependence:
            plan.refuse_continuous_regressors()
        return FromGroups(compress(source, plan), terms)
    is_discrete, limit = len(discrete) == len(spec.regressors), _most_groups(source)
    if needs_rows:
        is_promising = False
    elif source.may_not_repeat:  # so one pass is tried wherever it might do
        is_promising = is_discrete or bool(spec.dependence)
    else:
        is_promising = is_discrete and expected_groups(preview, discrete) <= limit
    if is_promising:
        with suppress(StartAgain):  # there are too many groups after all
            plan = Plan.of(
                spec, preview, discrete, "Pass the batches as a list, or as files.", limit
            )
            return FromGroups(compress(source, plan), terms)
    return FromRows(source, preview, terms)


def _most_groups(source: RowSource) -> int:
    """The number of groups beyond which a pass starts again from the rows."""
    if isinstance(source, InMemory):
        return min(MOST_GROUPS, max(FEW_GROUPS, source.batch.size // _ROWS_PER_GROUP))
    return MOST_GROUPS * (4 if source.may_not_repeat else 1)
