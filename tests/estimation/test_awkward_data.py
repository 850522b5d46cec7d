"""Data that break other packages give a sound fit, a fit that says what is wrong, or an error that names the cause."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import regimejax as rj
from regimejax.runtime import programs

LENGTH = 100


@dataclasses.dataclass(frozen=True)
class Family:
    name: str
    model: rj.Model
    series: int = 1
    z: bool = False


FAMILIES = [
    Family("awkward-markov", rj.RegimeModel(rj.Regression(1), rj.Markov(2))),
    Family("awkward-garch", rj.RegimeModel(rj.Regression(errors="t", volatility=rj.GARCH()), rj.TimeVarying()), z=True),
    Family("awkward-var", rj.RegimeModel(rj.VAR(1), rj.ChangePoint(2)), series=2),
    Family("awkward-panel", rj.RegimeModel(rj.FactorPanel(), rj.LatentFactor("ccp")), series=2),
    Family("awkward-exact", rj.RegimeModel(rj.Regression(), rj.LatentFactor())),
    Family("awkward-shock", rj.RegimeModel(rj.Regression(), rj.ShockDriven((0.0,)))),
    Family("awkward-system", rj.ShockDrivenSystem(), series=2),
    Family("awkward-breaks", rj.MarkovBreaks(10)),
]


@pytest.fixture(params=FAMILIES, ids=lambda family: family.name, scope="module")
def case(request):
    yield request.param
    programs.forget()


def awkward(kind, series):
    """Every kind has the same shape, so that a family compiles once."""
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(LENGTH, series)), rng.normal(size=(LENGTH, 2))
    match kind:
        case "outlier":
            y[50] = 50.0
        case "zeros":
            y[rng.choice(LENGTH, 20, replace=False)] = 0.0
        case "constant stretch":
            y[30:70] = 1.5
        case "two values":
            y = 1.0 * (y > 0)
        case "log prices":
            y = 7 + 0.01 * y.cumsum(0)
        case "random walks":
            y, x = y.cumsum(0), x.cumsum(0)
        case "scales":
            y, x = y + x.sum(1, keepdims=True), x * [1e-4, 1e4]
        case "gaps":
            y[:5] = y[40:48] = y[-4:] = np.nan
        case "30 rows":
            y[30:] = np.nan
    return y, x


def assert_sound_or_explained(model, y, **data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rj.FitWarning)
        fit = rj.fit(model, y, **data)
    assert [str(each.message) for each in caught if each.category is rj.FitWarning] == fit.warnings
    table = fit.table()
    assert np.isfinite(fit.loglikelihood)
    assert np.isfinite(table["estimate"]).all()
    assert_allclose(fit.smoothed.sum(axis=1), 1, atol=1e-6)
    assert_allclose(fit.contributions.sum(), fit.loglikelihood, rtol=1e-6)
    assert fit.warnings or (fit.converged and np.isfinite(table["std_error"]).all())
    assert ("Warning" in fit.summary()) == bool(fit.warnings)


@pytest.mark.parametrize(
    "kind",
    ["outlier", "zeros", "constant stretch", "two values", "log prices", "random walks", "scales", "gaps", "30 rows"],
)
@pytest.mark.slow_except("markov")
@pytest.mark.exhaustive_except("markov", "garch", "var")
def test_awkward_data(case, kind):
    y, x = awkward(kind, case.series)
    assert_sound_or_explained(case.model, y, x=x, z=x[::-1, 0] if case.z else None, starts=2)


@pytest.mark.exhaustive
def test_four_regimes_of_white_noise():
    assert_sound_or_explained(rj.RegimeModel(rj.Regression(), rj.Markov(4)), np.random.default_rng(0).normal(size=200))


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_every_container_gives_the_same_fit():
    values = np.round(np.random.default_rng(0).normal(size=LENGTH) * np.repeat([10, 40], 50))
    gapped = [None, *values[1:].astype(int).tolist()]
    model = rj.RegimeModel(rj.Regression(), rj.Markov())
    whole = [
        values.tolist(),
        values.astype(int),
        values.astype(np.float32),
        jax.numpy.asarray(values),
        pl.DataFrame({"y": values}),
    ]
    holed = [
        gapped,
        pd.Series(gapped, dtype="Int64"),
        pd.Series(gapped, dtype="Float64"),
        pl.Series(gapped),
        np.ma.masked_array(values, np.arange(LENGTH) == 0),
    ]
    for reference, containers in ((values, whole), (np.r_[np.nan, values[1:]], holed)):
        expected = rj.fit(model, reference).loglikelihood
        assert [rj.fit(model, y).loglikelihood for y in containers] == [expected] * 5
