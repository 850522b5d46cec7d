"""The command line's flags. Those that are not given are absent, so the library's defaults apply."""

import argparse
import importlib.metadata
import json
from collections.abc import Callable
from typing import Any, NoReturn

from regimejax.cli import commands, models
from regimejax.cli.inputs import TRANSFORMS

_DEMO = "  regimejax demo\n"
_FIT = """\
  regimejax fit GDPC1.csv --transform log-growth --to 2019 --plot gdp.png --save gdp.fit
  regimejax fit GDPC1.csv --transform log-growth --lags 4 --form mean --shared ar sigma --exclude 2020
  regimejax fit factors.csv -y Mkt-RF --model latent --from 1990 --probabilities regimes.csv
  regimejax fit factors.csv -y HML -x Mkt-RF --model breaks --k 24 --json hml.json
  regimejax fit factors.csv -y SMB HML --observation var --regimes 3 --errors t
  regimejax fit prices.csv -y DAX SMI CAC --transform log-growth --observation correlations --gjr --errors t
"""
_FIT_MANY = """\
  regimejax fit-many prices.csv --transform log-growth --csv regimes.csv --save universe.fits
  regimejax fit-many portfolios.csv -x Mkt-RF --errors t --probabilities probabilities.csv
"""
_FORECAST = """\
  regimejax forecast gdp.fit --horizon 8 --plot fan.png
  regimejax forecast hml.fit --future scenario.csv --csv forecast.csv
"""
_BREAKS = "  regimejax breaks factors.csv -y HML -x Mkt-RF --trim 0.1 --plot breaks.png\n"
_SWITCHING = "  regimejax switching GDPC1.csv --transform log-growth --to 2019 --lags 1\n"
_SELECT = "  regimejax select GDPC1.csv --transform log-growth --to 2019 --max-regimes 3 --max-lags 2\n"
_BACKTEST = """\
  regimejax backtest prices.csv --transform log-growth --gjr --errors t --train 1500 --refit-every 100 --level 0.01
  regimejax backtest GDPC1.csv --transform log-growth --train 1999-12 --window rolling --csv forecasts.csv
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _described(text: str, examples: str) -> dict[str, Any]:
    return {
        "description": text,
        "epilog": f"examples:\n{examples}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "argument_default": argparse.SUPPRESS,
        "allow_abbrev": False,
    }


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, json.loads(value.lower().replace("nan", "NaN"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected NAME=VALUE, as in rho=0 or 'sigma=[1, nan]', not {text!r}"
        ) from None


def _bound(text: str) -> tuple[str, Any]:
    name, _, ends = text.partition("=")
    try:
        low, high = (_assignment(f"={end or 'nan'}")[1] for end in ends.split(":"))
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(
            f"expected NAME=LOW:HIGH, as in rho=-0.9:0 or sigma=0.1:, not {text!r}"
        ) from None
    return name, (low, high)


def _periods(text: str) -> str | slice:
    first, is_range, last = text.partition("..")
    return slice(first or None, last or None) if is_range else text


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the file").add_argument
    add("--table", help="which table or sheet, by number from 0 or by title")
    add("--dates", metavar="COLUMN", help="the column of dates, or 'none'")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/1990 is 1 February")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="the text's encoding, such as cp1252")
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="a further marker of missing values; may be repeated",
    )


def _add_data(command: argparse.ArgumentParser, with_z: bool = True) -> None:
    add = command.add_argument_group("choosing the data").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    add("-y", "--y", **several, help="the series to model (needed if the file has several)")
    add("-x", "--x", **several, help="regressors in the mean")
    if with_z:
        add("-z", "--z", **several, help="covariates of the transitions")
        add("--groups", metavar="COLUMN", help="in a long table, the column that names each row's sequence")
        add("--lag-z", type=int, metavar="N", help="use z from N periods earlier")
    add("--from", metavar="DATE", help="the first period, such as 1990 or 1990-02")
    add("--to", metavar="DATE", help="the last period")
    periods: dict[str, Any] = {"type": _periods, "nargs": "+", "action": "extend", "metavar": "DATE"}
    add("--exclude", **periods, help="periods to leave out while estimating, such as 2020 or 2020-03..2020-12")
    add("--transform", choices=TRANSFORMS, help="applied to y; log-growth and growth are in percent")


def _add_estimation(command: argparse.ArgumentParser, with_inference: bool = True) -> None:
    add = command.add_argument_group("estimation").add_argument
    add("--fixed", type=_assignment, action="append", metavar="NAME=VALUE", help="hold a parameter; may be repeated")
    add("--bounds", type=_bound, action="append", metavar="NAME=LOW:HIGH", help="bound a parameter; may be repeated")
    add("--known", metavar="COLUMN", help="the number of the regime where it is known, and elsewhere empty")
    add("--starts", type=int, metavar="N", help="the number of starts")
    if with_inference:
        add("--method", choices=("lbfgs", "em"), help="the optimiser")
        add("--covariance", choices=("hessian", "opg", "sandwich"), help="the kind of standard errors")
    add("--seed", type=int, help="the seed of the starts")
    add("--workers", type=int, metavar="N", help="the most threads to use")
    add("--order", metavar="NAME", help="the parameter that rises from regime to regime, such as intercept")
    add("--names", nargs="+", metavar="NAME", help="a name for each regime, in that order")


def _add_outputs(command: argparse.ArgumentParser, **outputs: str) -> None:
    group = command.add_argument_group("files to write")
    for name, text in outputs.items():
        group.add_argument(f"--{name}", metavar="PATH", help=text)


def _add_test(command: argparse.ArgumentParser) -> Callable[..., Any]:
    """What the tests of a linear regression share. It returns the call that adds a test's own flags."""
    command.add_argument("file", metavar="FILE")
    _add_data(command, with_z=False)
    add = command.add_argument_group("the test").add_argument
    add("--lags", type=int, metavar="N", help="how many lags of y are regressors too")
    _add_reading(command)
    return add


def _add_breaks(command: argparse.ArgumentParser) -> None:
    add = _add_test(command)
    add("--trim", type=float, metavar="SHARE", help="the least share of the rows in a segment (default: 0.15)")
    add("--max-breaks", type=int, metavar="N", help="the most breaks to look for (default: 5)")
    add("--no-robust", dest="robust", action="store_false", help="take the errors as uncorrelated, with one variance")
    add("--bootstrap", action="store_true", help="bootstrap the p-values, which short samples need")
    add("--replications", type=int, metavar="N", help="the number of bootstrap samples (default: 499)")
    add("--seed", type=int, help="their seed")
    _add_outputs(command, json="the tests and dates as JSON", plot="the series with its breaks")


def _add_switching(command: argparse.ArgumentParser) -> None:
    add = _add_test(command)
    add("--no-variance", dest="variance", action="store_false", help="only the mean may switch")
    add("--replications", type=int, metavar="N", help="the number of bootstrap samples (default: 999)")
    add("--seed", type=int, help="their seed")
    _add_outputs(command, json="the result as JSON")


def _add_select(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE")
    _add_data(command)
    add = command.add_argument_group("the choice").add_argument
    add("--max-regimes", type=int, default=3, metavar="K", help="try from 1 to K regimes (default: %(default)s)")
    add("--max-lags", type=int, metavar="N", help="try from 0 to N lags")
    add("--criterion", choices=("aic", "bic", "msc"), help="default: bic")
    add("--starts", type=int, metavar="N", help="the number of starts in each fit")
    add("--seed", type=int, help="the seed of the starts")
    models.add_flags(command)
    _add_reading(command)
    _add_outputs(command, csv="the table as CSV", save="the best fit, for `regimejax forecast`")


def _add_backtest(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE")
    _add_data(command)
    add = command.add_argument_group("the backtest").add_argument
    add("--train", required=True, metavar="N|DATE", help="the rows of the first window, or its last date, as 1999-12")
    add("--window", choices=("fixed", "rolling", "expanding"), help="default: expanding")
    add("--refit-every", type=int, metavar="N", help="the periods between estimations (default: 1)")
    add("--level", type=float, default=0.05, help="that of the value at risk (default: %(default)s)")
    add("--tail", choices=("lower", "upper"), help="whether a loss is a fall or a rise (default: lower)")
    models.add_flags(command)
    _add_estimation(command, with_inference=False)
    _add_reading(command)
    _add_outputs(
        command,
        csv="each period's forecast, risk measures and regime probabilities as CSV",
        json="the scores and the tests as JSON",
        plot="the series, the value at risk and its breaches",
        checkpoint="the finished windows, from which a stopped run resumes",
    )


def parser() -> argparse.ArgumentParser:
    examples = "".join((_DEMO, _FIT, _FIT_MANY, _FORECAST, _BACKTEST, _BREAKS, _SWITCHING, _SELECT))
    top = _Parser(prog="regimejax", **_described("Fit, test and forecast regime-switching models.", examples))
    top.add_argument("--version", action="version", version=importlib.metadata.version("regimejax"))
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, text: str, examples: str) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=text, **_described(text, examples))
        command.set_defaults(command=getattr(commands, name.replace("-", "_")))
        return command

    demo = add("demo", "fit two regimes to the growth of US real GDP, which is bundled", _DEMO)
    demo.add_argument("--plot", metavar="PATH", default="regimejax-demo.png", help="default: %(default)s")

    fit = add("fit", "fit a model to a CSV, text, Excel, Stata or Parquet file, and print its summary", _FIT)
    fit.add_argument("file", metavar="FILE")
    for add_group in (_add_data, models.add_flags, _add_estimation, _add_reading):
        add_group(fit)
    _add_outputs(
        fit,
        json="the estimates as JSON",
        probabilities="the regime probabilities as CSV",
        plot="the picture (.png, .pdf or .svg)",
        save="the whole fit, for `regimejax forecast`",
        html="the summary as HTML",
        latex="the summary as LaTeX",
        markdown="the summary as Markdown",
    )
    fit.add_argument("--style", choices=("plain", "journal"), help="that of the tables in those files (default: plain)")

    many = add("fit-many", "fit a model apart to every column of a file, or to those that -y names", _FIT_MANY)
    many.add_argument("file", metavar="FILE")
    for add_group in (_add_data, models.add_flags, _add_estimation, _add_reading):
        add_group(many)
    _add_outputs(
        many,
        csv="a row of estimates for each series",
        json="the same as JSON",
        probabilities="every series' smoothed and filtered probabilities as CSV",
        save="all the fits, for `load` in Python",
    )

    forecast = add("forecast", "forecast from a saved fit, on the scale that was fitted", _FORECAST)
    forecast.add_argument("file", metavar="SAVED")
    forecast.add_argument("--horizon", type=int, metavar="N", help="default: 12, or the rows of --future")
    forecast.add_argument("--future", metavar="FILE", help="a table with x and z for each future period")
    forecast.add_argument("--level", type=float, default=0.9, help="the interval's coverage (default: %(default)s)")
    forecast.add_argument("--seed", type=int, default=0, help="the seed of any simulation")
    forecast.add_argument("--group", metavar="NAME", help="the sequence to continue, after a fit with --groups")
    forecast.add_argument("--cumulative", action="store_true", help="forecast the sum up to each period")
    _add_reading(forecast)
    _add_outputs(forecast, csv="the table as CSV", json="the table as JSON", plot="a fan chart")

    _add_backtest(add("backtest", "forecast one step ahead out of sample, and test the value at risk", _BACKTEST))
    _add_breaks(add("breaks", "test a regression for breaks, and date them", _BREAKS))
    _add_switching(add("switching", "test one regime against Markov switching", _SWITCHING))
    _add_select(add("select", "fit a range of regimes and lags, and rank them", _SELECT))
    return top
