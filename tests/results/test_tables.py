"""Journal tables hold the numbers of the fits behind them, and names stay text. `make printing` compiles them."""

import html
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from cases import CASES, MATRIX
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import regimejax as rj

pytestmark = pytest.mark.filterwarnings("ignore::regimejax.FitWarning")

MARKOV = rj.RegimeModel(rj.Regression(), rj.Markov(2))
MU, SIGMA, BETA = "\u03bc", "\u03c3", "\u03b2"


@pytest.fixture(scope="module")
def fits():
    y = rj.gdp_growth()
    return {"Free": rj.fit(MARKOV, y), "Held": rj.fit(MARKOV, y, fixed={"intercept": [np.nan, 0.0]})}


def cells(table, **options):
    """The rows of the HTML form, as text."""
    rows = re.findall("<tr>(.*?)</tr>", table.to_html("journal", **options), flags=re.S)
    texts = ([re.sub("<.*?>", "", cell) for cell in re.findall("<t[dh].*?>(.*?)</t[dh]>", row, re.S)] for row in rows)
    return [[html.unescape(text).replace("\u2212", "-") for text in row] for row in texts]


def test_a_column_for_each_regime_has_the_errors_beneath(fits):
    fit, rows = fits["Free"], cells(rj.table(fits["Free"]), digits=2)
    expected = [["", "Regime 0", "Regime 1"]]
    for label, name, pick in ((MU, "intercept", np.ravel), (SIGMA, "sigma", np.ravel), ("pii", "transition", np.diag)):
        expected.append([label, *(f"{each:.2f}" for each in pick(fit.params[name]))])
        expected.append(["", *(f"({each:.2f})" for each in pick(fit.standard_errors[name]))])
    expected.append(["Expected duration", *(f"{1 / (1 - each):.1f}" for each in np.diag(fit.params["transition"]))])
    expected += [["Log-likelihood", f"{fit.loglikelihood:.2f}"], ["AIC", f"{fit.aic:.2f}"], ["BIC", f"{fit.bic:.2f}"]]
    assert rows == [*expected, ["Observations", "202"]]
    assert cells(fit.summary(), digits=2) == rows


def test_panels_hold_a_column_for_each_fit(fits):
    rows = cells(rj.table(fits), regimes="panels", rows=["sigma[1]", "intercept"], statistics=["nparams"])
    assert [row[0] for row in rows] == ["", "Regime 0", MU, "", "Regime 1", SIGMA, "", MU, "", "Parameters"]
    assert rows[5][1:] == [f"{fit.params['sigma'][1]:.3f}" for fit in fits.values()]
    assert (rows[7][2], rows[8][2], rows[9]) == ("0.000", "(fixed)", ["Parameters", "6", "5"])


def test_stars_follow_the_normal_test_and_spare_what_cannot_be_zero(fits):
    fit = fits["Free"]
    p_value = 2 * stats.norm.sf(fit.params["intercept"][1] / fit.standard_errors["intercept"][1])
    rows = cells(rj.table(fit), stars=[2 * p_value, 1.01 * p_value, 0.99 * p_value])
    assert [rows[n][2].count("*") for n in (1, 3, 5)] == [2, 0, 0]
    assert "*" not in rj.table(fit).to_html("journal")


def test_all_three_forms_show_the_same_numbers(fits):
    table, options = rj.table(fits), {"stars": True, "caption": "Growth", "label": "tab:a", "notes": "Quarterly."}
    expected = re.findall(r"-?\d+\.\d+", " ".join(text for row in cells(table, **options) for text in row))
    for text in (table.to_latex("journal", **options), table.to_markdown("journal", **options)):
        assert (
            re.findall(r"-?\d+\.\d+", text.replace("\u2212", "-").partition("Notes")[0].split("toprule")[-1])
            == expected
        )
        assert all(each in text for each in ("Growth", "tab:a", "Quarterly."))
        assert "sigma[" not in text


def test_the_plain_style_is_the_default_and_tables_pickle(fits):
    table = rj.table(fits)
    assert all("sigma[0]" in text for text in (table, table.to_latex(), table.to_html()))
    assert f"{fits['Free'].params['sigma'][0]:.4f}" in table.to_markdown()
    assert pickle.loads(pickle.dumps(table)).to_latex("journal") == table.to_latex("journal")


def test_rows_regressors_regimes_and_fits_can_be_renamed():
    y = rj.gdp_growth()
    params = {"intercept": [0.5, 1.0], "coef": [[2e-7, 3.0], [4e-7, 3.0]], "sigma": [1.0, 2.0], "transition": MATRIX}
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(len(y), 2)), y.index, ["a", "b"])
    model = rj.RegimeModel(rj.Regression(shared=[("coef", 1)]), rj.Markov(2))
    table = rj.table({"one": rj.evaluate(model, params, y, x, names=["calm", "wild"])})
    rows = cells(table, rename={"sigma": "Risk", "a": "oil", "coef[b]": "Gold", "wild": "Crisis", "one": "I"})
    assert rows[:2] == [["", "I"], ["", "calm", "Crisis"]]
    assert rows[3:5] == [[f"{BETA}oil", "2.00\u00d710-7", "4.00\u00d710-7"], ["Gold", "3.000"]]
    assert rows[5] == ["Risk", "1.000", "2.000"]
    assert r"\$\textbackslash{}theta\$" in table.to_latex("journal", rename={"sigma": r"$\theta$"})
    assert r"$\theta$ &" in table.to_latex("journal", rename={"sigma": r"$\theta$"}, escape=False)


@pytest.mark.slow_except("markov")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_entry_of_every_model_is_shown_once(case):
    fit = rj.evaluate(case.model, case.params, **case.draw(64))
    entries = fit.table()["estimate"]
    if fit.params.get("transition", np.zeros(0)).shape == (2, 2) or "intercept_transition" in fit.params:
        entries = entries[~entries.index.str.contains(r"transition\[(?:0, 1|1, 0)\]")]
    if "rebound" in fit.params or ("loading" in fit.params and "level" in fit.params):
        entries["the last regime's, which the model holds at zero"] = 0.0
    for regimes in ("columns", "panels"):
        rows = cells(rj.table(fit), digits=9, statistics=[], regimes=regimes)
        shown = [float(text) for row in rows for text in row[1:] if re.fullmatch(r"-?\d+\.\d{9}", text)]
        np.testing.assert_allclose(sorted(shown), sorted(entries), atol=1e-9)
    labels = [row[0] for row in cells(rj.table(fit), regimes="columns") if row[0]]
    assert len(set(labels)) == len(labels)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.text("\\{}$&#^_%~<>|[]*`\"'-\n a1\u03b2\u2264", min_size=1, max_size=12))
def test_any_name_stays_text(name):
    table = rj.table(pd.DataFrame({name: [1.5, 2.0]}, pd.Index([name, "row"], name=name)))
    options = {"caption": name, "notes": [name]}
    assert cells(table, **options)[:2] == [[name, name], [name, "1.500"]]
    lines = [line for line in table.to_markdown("journal", **options).splitlines() if line.startswith("|")]
    assert [line.count("|") for line in lines] == [3] * 4
    tame = rj.table(pd.DataFrame({"n": [1.5, 2.0]}, pd.Index(["n", "row"], name="n")))

    def skeleton(text):
        text = re.sub(r"\\[&%$#_{}]|\$\\(?:beta|le)\$|\{[][*]\}|\\texttt\{\\char34\}|\\text\w+\{\}|\{\}", "", text)
        return re.sub(r"[-a-z0-9' ]", "", text)

    assert skeleton(table.to_latex("journal", **options)) == skeleton(tame.to_latex("journal", caption="n", notes="n"))


@pytest.mark.slow
def test_studies_backtests_and_tests_export_alike(fits):
    fit = fits["Free"]
    study = rj.monte_carlo(MARKOV, fit.params, length=200, replications=16)
    rows = cells(rj.table(study), rows=["sigma"])
    assert [row[0] for row in rows] == ["Parameter", "Model", f"{SIGMA}0", f"{SIGMA}1"]
    assert rows[3][rows[0].index("RMSE")] == f"{study.table().loc[('model', 'sigma[1]'), 'rmse']:.3f}"
    assert rows[3] in cells(study.summary())
    test = rj.backtest(MARKOV, rj.gdp_growth(), train=180, window="fixed")
    assert cells(rj.table(test)) == cells(test.summary())
    assert cells(test.summary())[1][1:3] == ["22", f"{test.table()['loglikelihood'].iloc[0]:.3f}"]
    ratio = rj.likelihood_ratio(fits["Held"], fit)
    assert cells(rj.table({"Zero mean": ratio}), stars=True)[1][:2] == ["Zero mean", f"{ratio.statistic:.3f}***"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"style": "fancy"}, "'plain'"),
        ({"style": "plain", "digits": 2}, "style='journal'"),
        ({"digit": 2}, "no option 'digit'"),
        ({"digits": -1}, "digits"),
        ({"rows": ["sgima"]}, "sgima.*sigma"),
        ({"rows": {"sigma": "Risk"}}, "rename="),
        ({"rename": {"sgima": "Risk"}}, "sgima.*sigma"),
        ({"stars": [5]}, "stars"),
        ({"label": "a}b"}, "letters, digits"),
        ({"statistics": ["hqic"]}, "hqic"),
    ],
)
def test_mistakes_are_refused(fits, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rj.table(fits).to_latex(**{"style": "journal"} | options)


def test_notes_give_the_rows_that_were_estimated_on_and_a_pinned_entry_is_shown():
    model, y = rj.RegimeModel(rj.Regression(rebound_lags=1), rj.Markov(2)), rj.gdp_growth()
    params = {"intercept": [-1.0, 1.0], "rebound": [0.5, 0.0], "sigma": [1.0, 1.0], "transition": MATRIX}
    table = rj.table(rj.evaluate(model, params, y, exclude=["1980", slice("2008", None)]))
    assert "Sample: 1959Q2 to 2007Q4, with values excluded in 4 periods." in table.to_markdown("journal")
    assert ["\u03b4", "0.500", "0.000"] in cells(table)


def test_a_small_p_value_is_not_printed_as_zero():
    assert [row[-1] for row in cells(rj.table(pd.DataFrame({"p_value": [4e-4, 0.02]})))[1:]] == ["<0.001", "0.020"]
