"""Settings that several models and parts have, declared once."""

from typing import Any

from regimejax.parts.catalogue import Flag
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Dims
from regimejax.parts.structure import setting

MAX_LAGS = 100
MAX_REGIMES = 64

REGIMES = Flag("the number of regimes (default: 2)", absent=2, metavar="K")
INTERCEPT = Flag("leave the intercept out")
INITIAL = Flag("the distribution of the first regime")
STATE_DEPENDENT = Flag("rho depends on the previous regime")
_LAGS = Flag("the order of the autoregression", metavar="N")


def lags_setting(default: int) -> Any:
    return setting(default, whole_number, "lags", 0, MAX_LAGS, flag=_LAGS)


def regimes_setting(least: int, most: int = MAX_REGIMES, default: Any = 2) -> Any:
    return setting(default, whole_number, "regimes", least, most, flag=REGIMES, show=repr)


def refuse_x(part: object, dims: Dims, remedy: str = "write the model as a StateSpace") -> None:
    if dims.x:
        raise ValueError(f"{type(part).__name__} takes no x; leave it out, or {remedy}")
