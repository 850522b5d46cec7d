"""How well probabilities date the recessions of a reference."""

from typing import Any

import numpy as np
import pandas as pd

from regimejax._warnings import warn
from regimejax.results.turning_points import beside_reference, recession_probabilities, turning_points


def dating_scores(
    probabilities: Any, reference: Any, *, high: float = 0.8, low: float = 0.2, run: int = 3, regime: Any = None
) -> pd.Series:
    """Score recession probabilities against zeros and ones, on the dates that both have.

    `brier` is the mean squared difference, which is half of the usual quadratic probability score. `auc` is the area
    under the ROC curve, with ties counting half. The rest sums up `turning_points`, whose arguments these are: the
    reference's `recessions`, how many were `missed`, the `false_alarms`, and the mean lags of those that were found.
    Smoothed probabilities look ahead. To judge what could have been known, pass a backtest.
    """
    series, is_recession = beside_reference(recession_probabilities(probabilities, regime), reference)
    inside, outside = int(is_recession.sum()), int((~is_recession).sum())
    area = np.nan
    if inside and outside:
        area = (series.rank()[is_recession].sum() - inside * (inside + 1) / 2) / (inside * outside)
    else:
        warn("one_class", "the reference never changes in these periods, so there is no ROC curve and `auc` is NaN")
    turns = turning_points(series, high, low, run, reference=is_recession)
    scores = {
        "brier": ((series - is_recession) ** 2).mean(),
        "auc": area,
        "periods": len(series),
        "recessions": (turns["outcome"] != "false alarm").sum(),
        "missed": (turns["outcome"] == "missed").sum(),
        "false_alarms": (turns["outcome"] == "false alarm").sum(),
    }
    return pd.Series(scores | turns.filter(like="_lag").mean().to_dict(), dtype=float, name="score")
