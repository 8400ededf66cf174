"""From the arguments of an entry point to the one `Covariance` that everything else asks."""

from collections.abc import Iterable

from ..support.errors import InputError, InputTypeError
from ..support.tabular import Names, parse_names
from .assumption import Covariance
from .one_way import OneWay
from .robust import Robust
from .two_way import TwoWay


def covariance_of(cluster: Names) -> Covariance:
    """The covariance of a model that is clustered by no column, by one or by two."""
    if isinstance(cluster, Iterable) and not isinstance(cluster, str):
        cluster = list(cluster)
        if any(isinstance(each, tuple) for each in cluster):
            raise InputTypeError(
                "To cluster by the combinations of labels, put them in one column."
            )
    names = parse_names("cluster", cluster)
    if len(names) > 2:
        raise InputError(f"cluster must name one column or two, not {len(names)}.")
    if not names:
        return Robust()
    return OneWay(*names) if len(names) == 1 else TwoWay(*names)
