"""The notebooks' data.

By default it comes from what statsmodels, arch and linearmodels ship, so the notebooks run offline. If the
environment variable REGIMEJAX_DATA names a folder of your own downloads, the papers' samples are read from it:

    F-F_Research_Data_Factors.CSV     Kenneth French's data library
    Portfolios_Formed_on_BE-ME.CSV    Kenneth French's data library
    VIXCLS.csv, USREC.csv             FRED
    us_coincident_2023.csv            FRED-MD and FRED-QD

The factors and portfolios are the work of Eugene Fama and Kenneth French, the VIX is Cboe's, the S&P 500 is S&P Dow
Jones Indices', and the recession dates are the NBER's. GNP is the Bureau of Economic Analysis's, as Hamilton used it.
"""

import os
import pathlib

import jax
import numpy as np
import pandas as pd
from arch.data import frenchdata, sp500, vix
from linearmodels.datasets import french
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rec, rgnp

import regimejax as rj

FOLDER = os.environ.get("REGIMEJAX_DATA")


def download(name: str) -> pd.DataFrame:
    """The first table of a file in the folder that REGIMEJAX_DATA names."""
    return rj.read_table(pathlib.Path(FOLDER).expanduser() / name)


def hamilton() -> tuple[pd.Series, pd.Series]:
    """US real GNP growth in percent for 1951Q2 to 1984Q4, and ones in recessions. This needs no download."""
    quarters = pd.date_range("1951-04", "1984-10", freq="QS")
    return pd.Series(rgnp, quarters, name="GNP growth"), pd.Series(rec, quarters, name="NBER recession")


def factors() -> pd.DataFrame:
    """Monthly Mkt-RF, SMB, HML and RF in percent from 1926-07: to 2018-11 offline, or else to 2023-12."""
    if FOLDER:
        return download("F-F_Research_Data_Factors.CSV").loc[:"2023"]
    return frenchdata.load().asfreq("MS")


def returns_and_vix() -> tuple[pd.Series, pd.Series]:
    """Demeaned returns as fractions, and the log of the previous period's last VIX close.

    Min's sample is the monthly excess market return for 1990-02 to 2015-12. Only five years of the VIX ship with
    arch, too few months to estimate from, so the offline sample is the weekly S&P 500 for 2014 to 2018.
    """
    if FOLDER:
        returns = factors().loc["1990-02":"2015-12", "Mkt-RF"] / 100
        closes = download("VIXCLS.csv")["VIXCLS"].resample("MS").last()
    else:
        prices = sp500.load()["Adj Close"].resample("W-FRI").last()
        returns = prices.pct_change().loc["2014-01-10":"2018-12-28"].rename("S&P 500")
        closes = vix.load()["vix"].resample("W-FRI").last()
    return returns - returns.mean(), np.log(closes.shift()).loc[returns.index].rename("log VIX")


def portfolios() -> tuple[pd.DataFrame, pd.Series]:
    """Monthly excess returns in percent on three book-to-market portfolios, and on the market, from 1963-07.

    Chang, Marahel and Park's are the bottom 30%, middle 40% and top 30% of all firms, to 2022-06. Offline they are
    the bottom, middle and top fifths among the largest firms, to 2017-03.
    """
    if FOLDER:
        table = download("Portfolios_Formed_on_BE-ME.CSV").join(factors()).loc["1963-07":"2022-06"]
        returns, market = table[["Lo 30", "Med 40", "Hi 30"]], table["Mkt-RF"]
    else:
        table = 100 * french.load().set_index("dates").asfreq("MS").loc["1963-07":]
        returns, market = table[["S5V1", "S5V3", "S5V5"]], table["MktRF"]
    excess = returns.sub(table["RF"], axis=0).set_axis(["growth", "neutral", "value"], axis=1)
    return excess, market.rename("Mkt-RF")


def indicators() -> tuple[pd.DataFrame, pd.Series]:
    """Growth in percent of four monthly indicators and of quarterly GDP, and ones in recessions.

    The last month has only two of the indicators. No monthly ones ship with those packages, so offline they are
    simulated, with a collapse in 2020.
    """
    names = ["payrolls", "production", "income", "sales", "GDP"]
    if FOLDER:
        logs = 100 * np.log(download("us_coincident_2023.csv").set_axis(names, axis=1))
        return logs.diff().assign(GDP=logs["GDP"].diff(3))[1:], download("USREC.csv")["USREC"]
    model = rj.RegimeModel(rj.DynamicFactor(error_lags=1, quarterly=[4]), rj.Markov(2))
    params = {
        "intercept": [-2.5, 0.0],
        "loading": [0.1, 0.45, 0.2, 0.4, 0.15],
        "level": [0.2, 0.35, 0.3, 0.35, 0.25],
        "error_ar": [[0.4], [-0.1], [-0.2], [-0.4], [-0.3]],
        "sigma": [0.1, 0.5, 0.5, 0.9, 0.4],
        "transition": [[0.88, 0.12], [0.02, 0.98]],
    }
    months = pd.date_range("1984-01", "2023-08", freq="MS")
    drawn = model.simulate(params, jax.random.key(0), len(months))
    growth = pd.DataFrame(np.array(drawn.y), months, names)
    recessions = pd.Series(1 - np.array(drawn.states), months, name="true recession")
    recessions["2020-03":"2020-04"] = 1
    growth.loc["2020-03":"2020-04"] -= 12 * np.array(params["loading"])
    growth.loc["2020-05":"2020-06"] += 8 * np.array(params["loading"])
    growth.iloc[-1, 2:] = np.nan
    return growth, recessions
