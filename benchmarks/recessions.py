"""US recession probabilities from the four coincident indicators, against the NBER's dates and Chauvet and Piger's."""

import itertools
from typing import Any

import pandas as pd

import regimejax as rj
from benchmarks.common import coincident, download, run_parts, show

PANDEMIC, SINCE_2008 = slice("2020-03", "2020-12"), slice("2008", None)


def factor_model(**settings: Any) -> rj.RegimeModel:
    return rj.RegimeModel(rj.DynamicFactor(**settings), rj.Markov(2))


def published() -> pd.Series:
    """Chauvet and Piger's smoothed probabilities, for 1967-06 to 2022-05."""
    return download("recprousm156n_2022.csv").iloc[:, 0].dropna() / 100


def scores(probabilities: pd.Series) -> dict[str, float]:
    """On the months that Chauvet and Piger's cover."""
    own = probabilities.reindex(published().index).dropna()
    return {"correlation": own.corr(published())} | dict(rj.dating_scores(own, download("USREC.csv")))


def choice() -> None:
    """Nothing after 2007 is seen here."""
    rows, y = [], coincident()[:"2007"]
    for loading_lags, error_lags in itertools.product((0, 1), (0, 1, 2)):
        fit = rj.fit(factor_model(error_lags=error_lags, loading_lags=loading_lags), y, covariance=None)
        brier = rj.dating_scores(fit, download("USREC.csv"))["brier"]
        rows.append({"loading_lags": loading_lags, "error_lags": error_lags, "BIC": fit.bic, "brier": brier})
    show("Estimated and scored on the rows to 2007", rows, ".4f")


def smoothed() -> None:
    y = coincident()
    detrended = y - y.rolling(241, center=True, min_periods=1).median()
    rows = [{"estimated on": "(Chauvet and Piger's own)"} | scores(published())]
    for name, data, outlier, exclude in (
        ("rows to 2007", y, None, SINCE_2008),
        ("all but 2020, less a moving median", detrended, None, PANDEMIC),
        ("all but 2020", y, None, PANDEMIC),
        ("all rows, with a fading scale", y, "2020-03", None),
        ("all rows", y, None, None),
    ):
        fit = rj.fit(factor_model(outlier=outlier), data, exclude=exclude, covariance=None)
        rows.append({"estimated on": name} | scores(fit.smoothed[0]))
    show("Smoothed probabilities of all rows", rows, ".4f")


def filtered() -> None:
    """Each month's probability uses no later row, whether for filtering or for the parameters."""
    y, rows = coincident(), []
    for name, train, window in (
        ("once, to 2007", "2007-12", "fixed"),
        ("every year from 1979", "1978-12", "expanding"),
    ):
        test = rj.backtest(factor_model(), y, train=train, window=window, refit_every=12, exclude=PANDEMIC)
        own = test.filtered.iloc[:, 0]
        rows.append({"estimated": name} | scores(own))
        rows.append({"estimated": "(Chauvet and Piger's smoothed, same months)"} | scores(published()[own.index[0] :]))
    show("Filtered probabilities", rows, ".4f")


if __name__ == "__main__":
    run_parts({"choice": choice, "smoothed": smoothed, "filtered": filtered})
