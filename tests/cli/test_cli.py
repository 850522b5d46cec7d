"""The command line."""

import csv
import io
import json
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from own_parts import Laplace

import regimejax as rj
from regimejax.cli import arguments, inputs, main, models
from regimejax.cli.outputs import as_csv
from regimejax.parts import catalogue
from regimejax.parts.structure import setting


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    growth = rj.gdp_growth()
    table = pd.DataFrame({"level": np.exp(growth.cumsum() / 100), "=x": np.sin(np.arange(202.0)), "growth": growth})
    table.to_csv("data.csv")
    return tmp_path


def test_demo(folder, capsys):
    assert main(["demo"]) == 0
    assert "-238.333" in capsys.readouterr().out
    assert (folder / "regimejax-demo.png").read_bytes().startswith(b"\x89PNG")


def test_excluded_dates_and_the_codes_of_warnings(folder):
    command = "fit data.csv -y growth --exclude 2008..2009-03 1980 --bounds sigma=0.5: --json a.json"
    assert main(command.split()) == 0
    report, model = json.loads((folder / "a.json").read_text()), rj.RegimeModel(rj.Regression(), rj.Markov())
    expected = rj.evaluate(model, report["params"], rj.gdp_growth(), exclude=[slice("2008", "2009-03"), "1980"])
    assert (report["nobs"], report["warning_codes"]) == (193, ["boundary"])
    assert_allclose(report["loglikelihood"], expected.loglikelihood)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_an_outlier_and_journal_tables_equal_the_librarys(folder):
    command = "fit data.csv -y growth --outlier 2008Q4 --style journal --latex a.tex --markdown a.md"
    assert main(command.split()) == 0
    table = rj.table(rj.fit(rj.RegimeModel(rj.Regression(outlier="2008Q4"), rj.Markov()), rj.gdp_growth()))
    assert (folder / "a.tex").read_text().strip() == table.to_latex("journal").strip()
    assert (folder / "a.md").read_text().strip() == table.to_markdown("journal").strip()


def test_bootstrapped_break_tests_equal_the_librarys(capsys):
    assert main(["breaks", "data.csv", "-y", "growth", "--max-breaks", "1", "--bootstrap", "--replications", "39"]) == 0
    expected = rj.break_tests(rj.gdp_growth(), max_breaks=1, bootstrap=True, replications=39).table()
    line = next(each for each in capsys.readouterr().out.splitlines() if each.startswith("sup-F"))
    assert f"{expected.loc['sup-F', 'p_value']:.4f}" in line


def test_fit_and_forecast_equal_the_library(folder, capsys):
    files = "--json a.json --probabilities a.csv --plot a.png --save a.fit --html a.html --latex a.tex"
    assert main(f"fit data.csv -y level -x =x --transform log-growth --from 1961 --to 2005-12 {files}".split()) == 0
    table = rj.read_table("data.csv")["1961":"2005"]
    expected = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov()), table["growth"], table["=x"])
    report = json.loads((folder / "a.json").read_text())
    assert_allclose(report["loglikelihood"], expected.loglikelihood)
    assert_allclose(report["standard_errors"]["sigma"], expected.standard_errors["sigma"], rtol=1e-5)
    assert_allclose(pd.read_csv("a.csv")["smoothed_1"], expected.smoothed[1], atol=1e-6)
    assert "coef[0, =x]" in capsys.readouterr().out
    assert main(["forecast", "a.fit"]) == 2
    assert "pass --future FILE with ['=x']" in capsys.readouterr().err
    assert (
        main(
            [
                "forecast",
                "a.fit",
                "--future",
                "data.csv",
                "--horizon",
                "3",
                "--csv",
                "f.csv",
                "--json",
                "f.json",
                "--plot",
                "f.png",
            ]
        )
        == 0
    )
    forecast = pd.read_csv("f.csv")
    assert forecast["date"][0] == "2006-01-01"
    assert_allclose(
        forecast["mean"], expected.forecast(3, rj.read_table("data.csv")["=x"]["2006":][:3]).mean, rtol=1e-5
    )


def test_a_name_cannot_become_a_formula(folder):
    rj.gdp_growth().rename("=1+1").to_csv("formula.csv")
    assert main(["fit", "formula.csv", "--probabilities", "out.csv"]) == 0
    assert (folder / "out.csv").read_text().startswith("date,'=1+1,")


@pytest.mark.parametrize("name", ["calm\r=1+1", "a\r\nb", "a\nb", 'a"\r"b', "\n=1", "\uff1d1", "a,=1"])
def test_a_name_stays_one_cell_of_text(name):
    table = pd.DataFrame({name: [1.5, 2.5]}, pd.MultiIndex.from_product([[name], [0, 1]], names=[name, "row"]))
    header, *rows = csv.reader(io.StringIO(text := as_csv(table), newline=""))
    written = f"'{name}" if name in ("\n=1", "\uff1d1") else name
    assert header == [written, "row", written]
    assert rows == [[written, "0", "1.5"], [written, "1", "2.5"]]
    assert text.endswith("2.5\n")


def test_names_in_angle_brackets_need_none_on_the_command_line(folder):
    rj.gdp_growth().rename("<CLOSE>").rename_axis("<DATE>").to_csv("bars.csv")
    assert main(["fit", "bars.csv", "--y", "close"]) == 0


@pytest.mark.parametrize(
    ("flags", "series", "model"),
    [
        (
            "--lags 4 --form mean --shared ar sigma",
            1,
            rj.RegimeModel(rj.Regression(4, "mean", shared=("ar", "sigma")), rj.Markov()),
        ),
        (
            "--model change-point --regimes 3 --arch 2",
            1,
            rj.RegimeModel(rj.Regression(volatility=rj.ARCH(2)), rj.ChangePoint(3)),
        ),
        (
            "--model time-varying --link probit --garch --errors t",
            1,
            rj.RegimeModel(rj.Regression(errors="t", volatility=rj.GARCH()), rj.TimeVarying(link="probit")),
        ),
        ("--model latent --filter ccp --unit-root", 3, rj.RegimeModel(rj.FactorPanel(), rj.LatentFactor("ccp", True))),
        (
            "--model shock --knots -1 0 --no-intercept",
            1,
            rj.RegimeModel(rj.Regression(intercept=False), rj.ShockDriven((-1, 0))),
        ),
        ("--lags 2 --initial estimated", 2, rj.RegimeModel(rj.VAR(2), rj.Markov(2, "estimated"))),
        ("--model duration --cap 9", 1, rj.RegimeModel(rj.Regression(), rj.DurationDependent(2, 9))),
        (
            "--model semi-markov --regimes 3 --cap 50 --law poisson --initial fresh",
            2,
            rj.RegimeModel(rj.VAR(), rj.SemiMarkov(3, 50, "poisson", "fresh")),
        ),
        (
            "--model independent --chains intercept sigma=3 ar=intercept",
            1,
            rj.RegimeModel(rj.Regression(), rj.Independent(intercept=rj.Markov(2), sigma=rj.Markov(3), ar="intercept")),
        ),
        ("--model multifractal --components 8", 1, rj.Multifractal(8)),
        ("--model breaks --k 0 --no-variance-breaks", 1, rj.MarkovBreaks(None, variance_breaks=False)),
        ("--model system --correlated-latent --regimes 3", 2, rj.ShockDrivenSystem(3, correlated_latent=True)),
    ],
)
def test_flags_build_every_model(flags, series, model):
    options = vars(arguments.parser().parse_args(["fit", "file", *flags.split()]))
    del options["command"], options["file"]
    assert models.model(options, series) == model


@pytest.mark.slow
def test_independent_chains_with_known_regimes(folder):
    table = pd.read_csv("data.csv", index_col=0, parse_dates=True)
    table.assign(dated=pd.Series(1.0, table["1974":"1974"].index)).to_csv("dated.csv")
    files = "--save a.fit --json a.json --probabilities a.csv --plot a.png"
    assert main(f"fit dated.csv -y growth --from 1960 --known dated --model independent {files}".split()) == 0
    assert_allclose(rj.load("a.fit").smoothed.loc["1974", "0-1"], 1)
    assert main(["forecast", "a.fit", "--csv", "b.csv"]) == 0


def test_a_lagged_covariate_reaches_back_before_the_range():
    y, _, z = inputs.data("data.csv", {"y": ["GROWTH"], "z": ["growth"], "lag_z": 1, "from": "1970"})
    assert y.index[0] == pd.Timestamp("1970-01-01")
    assert_allclose(z["growth"], rj.gdp_growth().shift()["1970":])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit data.csv", "choose the series with -y"),
        ("fit data.csv -y price", "the file's columns are"),
        ("fit data.csv -y growth --transform log", "needs positive values"),
        ("fit data.csv -y growth --from 2050", "no rows are in that range"),
        ("fit data.csv -y growth --knots 0", "--knots does not apply"),
        ("fit data.csv -y growth --fixed rho", "expected NAME=VALUE"),
        ("fit data.csv -y growth --fixed rho=0", "fixed names ['rho']"),
        ("fit data.csv -y growth --probabilities data.csv", "would overwrite an input"),
        ("fit data.csv -y growth --json no/such.json", "a folder that exists"),
        ("fit data.csv -y growth --regimes two", "invalid int value"),
        ("fit data.csv -y growth --model duration", "needs --cap"),
        ("forecast data.csv", "not a regimejax.fit file"),
        ("", "required: COMMAND"),
    ],
)
def test_errors_are_one_line(command, message, capsys):
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert message in output.err
    assert (output.out, output.err.count("\n")) == ("", 1)


def test_a_readers_message_names_the_flag(folder, capsys):
    (folder / "days.csv").write_text("date,y\n01/02/2020,1\n02/02/2020,2\n03/02/2020,4\n")
    assert main(["fit", "days.csv"]) == 2
    assert "--dayfirst" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["demo", "fit", "forecast"])
def test_help_shows_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"examples:\n  regimejax {command}" in capsys.readouterr().out


def test_other_columns_cannot_refuse_the_file(folder):
    (folder / "mixed.csv").write_text("date,a,b\n1990,1.5,1\n1991,2.5,2x\n1992,3.5,3\n")
    assert inputs.data("mixed.csv", {"y": ["a"]})[0]["a"].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("transform", ["diff", "growth", "log-growth"])
def test_changes_bridge_holidays_but_not_missing_months(transform):
    prices = pd.DataFrame({"a": 100 + np.arange(30.0) ** 2, "b": 50 + np.arange(30.0)})
    prices.iloc[[4, 10, 11]], prices.loc[20, "b"] = np.nan, np.nan
    options = {"y": ["a", "b"], "z": ["a"], "lag_z": 1, "transform": transform}

    def changes(values):
        return inputs.TRANSFORMS[transform](values.to_frame(), values.shift().to_frame())[values.name]

    prices.set_index(pd.bdate_range("2020", periods=30)).to_csv("days.csv", na_rep="null")
    with pytest.warns(UserWarning, match=r"3 day\(s\) with a missing value"):
        y, _, z = inputs.data("days.csv", dict(options))
    for name in "ab":
        assert_allclose(y[name].dropna(), changes(prices[name].dropna())[1:])
    assert_allclose(z["a"], prices["a"].dropna()[:-1])
    prices.set_index(pd.date_range("2020", periods=30, freq="MS")).to_csv("months.csv")
    assert_allclose(inputs.data("months.csv", dict(options))[0]["b"], changes(prices["b"])[1:])


def test_a_part_reaches_the_command_line_from_its_declaration(monkeypatch):
    monkeypatch.setattr(catalogue, "_offered", dict(catalogue._offered))

    @catalogue.offered("laplace")
    class Offered(Laplace):
        lags: int = setting(0, flag=catalogue.Flag("the order"))
        side: Literal["left", "right"] = setting("left", flag=catalogue.Flag("which tail"))

    options = vars(
        arguments.parser().parse_args(["fit", "file", "--observation", "laplace", "--lags", "2", "--side", "right"])
    )
    del options["command"], options["file"]
    assert models.model(options, 1) == rj.RegimeModel(Offered(2, "right"), rj.Markov(2))


def test_the_tests_equal_the_library(folder, capsys):
    growth = rj.read_table("data.csv")["growth"]
    assert main(["breaks", "data.csv", "-y", "growth", "--no-robust", "--max-breaks", "1", "--json", "b.json"]) == 0
    expected = rj.break_tests(growth, robust=False, max_breaks=1)
    assert json.loads((folder / "b.json").read_text())["tests"] == expected.table().to_dict("index")
    assert capsys.readouterr().out == f"{expected.summary()}\n"
    assert main(["switching", "data.csv", "-y", "growth", "--lags", "1", "--replications", "19"]) == 0
    assert capsys.readouterr().out == f"{rj.switching_test(growth, lags=1, replications=19)}\n"
    assert main(["breaks", "data.csv", "-y", "growth", "--trim", "0.01"]) == 2
    assert "with --trim 0.01 a segment" in capsys.readouterr().err


@pytest.mark.slow
def test_select_and_bounds(folder):
    assert main(["select", "data.csv", "-y", "growth", "--max-regimes", "2", "--csv", "s.csv", "--save", "s.fit"]) == 0
    assert list(pd.read_csv("s.csv")["regimes"]) == [2, 1]
    assert rj.load("s.fit").model == rj.RegimeModel(rj.Regression(), rj.Markov(2))
    assert main(["fit", "data.csv", "-y", "growth", "--bounds", "sigma=0.5:", "--save", "b.fit"]) == 0
    assert rj.load("b.fit").params["sigma"][0] == pytest.approx(0.5)
