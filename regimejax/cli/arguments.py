"""The command line's flags. Those that are not given are absent, so the library's defaults apply."""

import argparse
import importlib.metadata
import json
from typing import Any, NoReturn

from regimejax.cli import commands
from regimejax.cli.inputs import MODELS, OBSERVATIONS, TRANSFORMS

_DEMO = "  regimejax demo\n"
_FIT = """\
  regimejax fit GDPC1.csv --transform log-growth --to 2019 --plot gdp.png --save gdp.fit
  regimejax fit GDPC1.csv --transform log-growth --lags 4 --form mean --shared ar sigma
  regimejax fit factors.csv -y Mkt-RF --model latent --from 1990 --probabilities regimes.csv
  regimejax fit factors.csv -y HML -x Mkt-RF --model breaks --k 24 --json hml.json
  regimejax fit factors.csv -y SMB HML --observation var --regimes 3
"""
_FORECAST = """\
  regimejax forecast gdp.fit --horizon 8 --plot fan.png
  regimejax forecast hml.fit --future scenario.csv --csv forecast.csv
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


def _add_data(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("choosing the data").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    add("-y", "--y", **several, help="the series to model (needed if the file has several)")
    add("-x", "--x", **several, help="regressors in the mean")
    add("-z", "--z", **several, help="covariates of the transitions")
    add("--lag-z", type=int, metavar="N", help="use z from N periods earlier")
    add("--from", metavar="DATE", help="the first period, such as 1990 or 1990-02")
    add("--to", metavar="DATE", help="the last period")
    add("--transform", choices=TRANSFORMS, help="applied to y; log-growth and growth are in percent")


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    add("--model", choices=MODELS, help="how regimes change (default: markov)")
    add(
        "--observation",
        choices=OBSERVATIONS,
        help="what is observed (default: regression, or var for several series)",
    )
    add("--regimes", type=int, metavar="K", help="the number of regimes (default: 2)")
    add("--lags", type=int, metavar="N", help="the order of the autoregression")
    add("--form", choices=("intercept", "mean"), help="'mean' is Hamilton's autoregression")
    add("--no-intercept", dest="intercept", action="store_false", help="leave the intercept out")
    add(
        "--shared",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="parameters or columns of x that do not switch",
    )
    add("--errors", choices=("normal", "t"), help="the distribution of the errors")
    add("--arch", type=int, metavar="ORDER", help="an ARCH variance in each regime")
    add("--garch", action="store_true", help="a GARCH variance in each regime")
    add(
        "--initial",
        choices=("stationary", "uniform", "estimated"),
        help="markov: the first regime's distribution",
    )
    add("--link", choices=("logit", "probit"), help="time-varying: the link")
    add("--filter", choices=("exact", "ccp"), help="latent: the filter")
    add("--unit-root", action="store_true", help="latent: a random walk factor")
    add("--nodes", type=int, metavar="N", help="latent: the exact filter's nodes on each side")
    add("--knots", type=float, nargs="+", metavar="E", help="shock: values of the shock at which rho changes")
    add("--state-dependent", action="store_true", help="shock, system: rho depends on the previous regime")
    add("--correlated-latent", action="store_true", help="system: correlated latent errors")
    add("--switching-correlation", action="store_true", help="system: correlations depend on the regimes")
    add("--k", type=int, metavar="K", help="breaks: the age at which breaks are merged; 0 never merges")
    add(
        "--no-variance-breaks",
        dest="variance_breaks",
        action="store_false",
        help="breaks: a constant variance",
    )


def _add_estimation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("estimation").add_argument
    add(
        "--fixed",
        type=_assignment,
        action="append",
        metavar="NAME=VALUE",
        help="hold a parameter; may be repeated",
    )
    add("--starts", type=int, metavar="N", help="the number of starts")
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


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="regimejax", **_described("Fit and forecast regime-switching models.", _DEMO + _FIT + _FORECAST))
    top.add_argument("--version", action="version", version=importlib.metadata.version("regimejax"))
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, text: str, examples: str) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=text, **_described(text, examples))
        command.set_defaults(command=getattr(commands, name))
        return command

    demo = add("demo", "fit two regimes to the growth of US real GDP, which is bundled", _DEMO)
    demo.add_argument("--plot", metavar="PATH", default="regimejax-demo.png", help="default: %(default)s")

    fit = add("fit", "fit a model to a CSV, text, Excel, Stata or Parquet file, and print its summary", _FIT)
    fit.add_argument("file", metavar="FILE")
    for add_group in (_add_data, _add_model, _add_estimation, _add_reading):
        add_group(fit)
    _add_outputs(
        fit,
        json="the estimates as JSON",
        probabilities="the regime probabilities as CSV",
        plot="the picture (.png, .pdf or .svg)",
        save="the whole fit, for `regimejax forecast`",
        html="the summary as HTML",
        latex="the summary as LaTeX",
    )

    forecast = add("forecast", "forecast from a saved fit, on the scale that was fitted", _FORECAST)
    forecast.add_argument("file", metavar="SAVED")
    forecast.add_argument("--horizon", type=int, metavar="N", help="default: 12, or the rows of --future")
    forecast.add_argument("--future", metavar="FILE", help="a table with x and z for each future period")
    forecast.add_argument("--level", type=float, default=0.9, help="the interval's coverage (default: %(default)s)")
    forecast.add_argument("--seed", type=int, default=0, help="the seed of any simulation")
    _add_reading(forecast)
    _add_outputs(forecast, csv="the table as CSV", json="the table as JSON", plot="a fan chart")
    return top
