"""From the arguments of an entry point to the one `Covariance` that everything else asks."""

from collections.abc import Iterable
from dataclasses import replace

from ..support.errors import InputError, InputTypeError
from ..support.tabular import Names, parse_names
from .assumption import Covariance
from .hac.long_run import LongRun
from .hac.settings import HAC
from .one_way import OneWay
from .robust import Robust
from .two_way import TwoWay


def covariance_of(cluster: Names, hac: HAC | None = None, debias: bool = False) -> Covariance:
    """The covariance of a model that is clustered by no column, by one or by two, or has `hac`."""
    if isinstance(cluster, Iterable) and not isinstance(cluster, str):
        cluster = list(cluster)
        if any(isinstance(each, tuple) for each in cluster):
            raise InputTypeError(
                "To cluster by the combinations of labels, put them in one column."
            )
    names = parse_names("cluster", cluster)
    if len(names) > 2:
        raise InputError(f"cluster must name one column or two, not {len(names)}.")
    if hac is not None:
        if names:
            raise InputError(
                "Give cluster or hac, not both. Clusters of units allow for every lag within them."
            )
        if debias and not LongRun.allows_debias:
            refuse_hac(hac, "debias=True", "In a panel, cluster by the unit instead.")
        return _long_run(hac)
    if not names:
        return Robust()
    return OneWay(*names) if len(names) == 1 else TwoWay(*names)


def refuse_hac(hac: HAC | None, subject: str, remedy: str) -> None:
    """Raise `InputError` if `hac` is given to a `subject` that cannot allow for it."""
    if hac is not None:
        raise InputError(f"{subject} does not support hac. {remedy}")


def _long_run(hac: HAC) -> LongRun:
    if not isinstance(hac, HAC):
        raise InputTypeError(f"hac takes an ebgmm.HAC(time=..., lags=...), not {hac!r}.")
    if hac.time is None:  # rows that are dropped, or that come in batches, would blur their order
        raise InputError(
            "HAC needs the name of a time column here. If the rows are consecutive periods, add a "
            "column that numbers them, and give its name as time."
        )
    time, unit = (parse_names(f"HAC's {role}", getattr(hac, role)) for role in ("time", "unit"))
    if len(time) != 1 or len(unit) > 1 or time == unit:
        raise InputError("HAC takes one column as its time, and at most one other as its unit.")
    return LongRun(replace(hac, time=time[0], unit=unit[0] if unit else None))
