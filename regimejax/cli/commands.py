"""What each command does."""

import warnings

import pandas as pd

from regimejax._warnings import FitWarning, announce, prefixed, warn
from regimejax.cli import inputs, models, outputs
from regimejax.cli.inputs import Inputs, Options, take
from regimejax.data.bundled import gdp_growth
from regimejax.data.calendar.labels import times_of
from regimejax.data.calendar.written import label
from regimejax.hypotheses.breaks import break_tests
from regimejax.hypotheses.switching import switching_test
from regimejax.results.loading import opened
from regimejax.results.risk import Risk
from regimejax.workflows import fitting, fitting_many, selection
from regimejax.workflows.backtest import backtest as run_backtest


def _without_window() -> None:
    import matplotlib

    matplotlib.use("agg")


def demo(options: Options) -> None:
    outputs.check_targets(options, ())
    result = fitting.fit(models.model({}, 1), gdp_growth())
    print("US real GDP (Bureau of Economic Analysis, public domain): quarterly growth in percent.\n")
    print(result.summary())
    _without_window()
    result.plot(options["plot"])
    print(f"\nWrote {options['plot']}")


def fit(options: Options) -> None:
    path, targets = (
        options.pop("file"),
        take(options, "save", "json", "probabilities", "html", "latex", "markdown", "plot"),
    )
    style = options.pop("style", "plain")
    outputs.check_targets(targets, [path])
    settings = take(options, "starts", "method", "covariance", "seed", "order", "names", "workers", "exclude")
    settings["fixed"] = dict(options.pop("fixed", ()))
    settings["bounds"] = dict(options.pop("bounds", ()))
    settings |= inputs.known(path, options)
    data = inputs.data(path, options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary lists them
        result = fitting.fit(models.model(options, data.y.shape[1]), *data, groups=data.groups, **settings)
    summary = result.summary()
    texts = {
        "json": lambda: outputs.fit_as_json(result),
        "probabilities": lambda: outputs.as_csv(outputs.probabilities(result)),
        "html": lambda: f'<!doctype html>\n<meta charset="utf-8">\n{summary.to_html(style)}\n',
        "latex": lambda: summary.to_latex(style),
        "markdown": lambda: summary.to_markdown(style),
    }
    for flag, target in targets.items():
        if flag == "save":
            result.save(target)
        elif flag == "plot":
            _without_window()
            result.plot(target)
        else:
            outputs.write_text(target, texts[flag]())
    print(summary)


def fit_many(options: Options) -> None:
    path, targets = options.pop("file"), take(options, "save", "csv", "json", "probabilities")
    outputs.check_targets(targets, [path])
    settings = take(options, "starts", "method", "covariance", "seed", "order", "names", "workers", "exclude")
    settings |= {name: dict(options.pop(name, ())) for name in ("fixed", "bounds")}
    settings |= inputs.known(path, options)
    data = inputs.data(path, options, apart=True, apart_from=settings["known"].name if "known" in settings else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are printed in full
        fits = fitting_many.fit_many(models.model(options, 1), *data, groups=data.groups, **settings)
    table = fits.table()
    texts = {
        "csv": lambda: outputs.as_csv(outputs.with_inert_rows(table)),
        "json": lambda: outputs.as_json(table.to_dict("index")),
        "probabilities": lambda: outputs.as_csv(outputs.probabilities_of_many(fits)),
    }
    print(table.drop(columns="warnings").to_string(float_format="{:.6g}".format))
    for name, text in table["warnings"][table["warnings"] != ""].items():
        warn("doubtful_fits" if name in fits else "failed_fits", f"for {name}, {text}")
    if not fits:
        raise ValueError("no series could be fitted")
    for flag, target in targets.items():
        if flag == "save":
            fits.save(target)
        else:
            outputs.write_text(target, texts[flag]())


def forecast(options: Options) -> None:
    targets = take(options, "csv", "json", "plot")
    outputs.check_targets(targets, [options[name] for name in ("file", "future") if name in options])
    saved, sample = opened(options["file"], None)
    if sample is None:
        raise ValueError(
            f"{options['file']} holds many fits; forecast them in Python, with load(path).forecast(horizon)"
        )
    group = options.get("group")
    if group is None and len(sample.data.spans()) > 1:
        raise ValueError("this fit has several sequences; name the one to forecast with --group")
    sample = sample.sequence(group)
    used = {"x": sample.x_names, "z": sample.z_names}
    needed = {name: list(map(str, columns)) for name, columns in used.items() if columns}
    wanted = [column for columns in needed.values() for column in columns]
    if bool(needed) != ("future" in options):
        raise ValueError(
            f"pass --future FILE with {wanted} for each future period"
            if needed
            else "this fit has no x or z, so drop --future"
        )
    horizon, future = options.get("horizon", 12), {}
    if needed:
        table = inputs.read(options["future"], options, wanted)
        if table.index.dtype.kind == "M" and (dates := times_of(sample.index).dates) is not None:
            table = table[table.index > dates[-1].tz_localize(None)]
        horizon = options.get("horizon", len(table))
        if not len(table) or horizon > len(table):
            raise ValueError(f"--future has {len(table)} rows after {label(sample.index[-1])}, too few for the horizon")
        table = table.iloc[:horizon]
        future = {
            name: inputs.columns(table, columns, "the fit").set_axis(columns, axis=1)
            for name, columns in needed.items()
        }
    announce(prefixed("in the saved fit, ", saved.warnings))
    result = saved.forecast(horizon, **future, seed=options["seed"], group=group)
    if "cumulative" in options:
        result = result.cumulative()
    table = result.table(options["level"])
    if "csv" in targets:
        outputs.write_text(targets["csv"], outputs.as_csv(table))
    if "json" in targets:
        outputs.write_text(
            targets["json"],
            outputs.as_json({"period": list(map(label, table.index))} | table.to_dict("list")),
        )
    if "plot" in targets:
        _without_window()
        result.plot(targets["plot"])
    print(table.to_string(float_format="{:.4g}".format))


def _test_inputs(options: Options, *flags: str) -> tuple[Options, Inputs]:
    """The files to write, and y, x and z."""
    path, targets = options.pop("file"), take(options, *flags)
    outputs.check_targets(targets, [path])
    return targets, inputs.data(path, options)


def backtest(options: Options) -> None:
    known = inputs.known(options["file"], options)
    targets, data = _test_inputs(options, "csv", "json", "plot", "checkpoint")
    (level, tail), train = Risk.of(options.pop("level"), options.pop("tail", "lower")), options.pop("train")
    settings = take(options, "window", "refit_every", "starts", "seed", "order", "names", "workers", "exclude")
    settings |= {name: dict(options.pop(name, ())) for name in ("fixed", "bounds")}
    settings |= known | {"train": int(train) if train.isdecimal() else train, "checkpoint": targets.get("checkpoint")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary lists them
        result = run_backtest(models.model(options, data.y.shape[1]), *data, groups=data.groups, **settings)
    print(result.summary())
    try:
        coverage = result.coverage(level, tail).reset_index()
        print(f"\nThe value at risk at {100 * level:g}%{' in the upper tail' * (tail == 'upper')}\n")
        print(coverage.to_string(index=False, float_format="{:.4g}".format))
    except ValueError as error:
        coverage = pd.DataFrame()
        warn("few_breaches", str(error))
    if "csv" in targets:
        outputs.write_text(targets["csv"], outputs.as_csv(outputs.forecasts(result, data.y, level, tail)))
    if "json" in targets:
        found = {"scores": result.table().to_dict("index"), "level": level, "tail": tail}
        found["coverage"] = coverage.to_dict("records")
        outputs.write_text(targets["json"], outputs.as_json(found | outputs.warnings_of(result)))
    if "plot" in targets:
        _without_window()
        result.plot(targets["plot"], level=level, tail=tail)


def breaks(options: Options) -> None:
    targets, (y, x, _) = _test_inputs(options, "json", "plot")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary lists them
        result = break_tests(y, x, **options)
    if "json" in targets:
        dates = result.intervals().astype(object).map(label).to_dict("records")
        found = {"tests": result.table().to_dict("index"), "breaks": result.breaks, "dates": dates}
        outputs.write_text(targets["json"], outputs.as_json(found | outputs.warnings_of(result)))
    if "plot" in targets:
        _without_window()
        result.plot(targets["plot"])
    print(result.summary())


def switching(options: Options) -> None:
    targets, (y, x, _) = _test_inputs(options, "json")
    result = switching_test(y, x, **options)
    if "json" in targets:
        found = {name: getattr(result, name) for name in ("name", "statistic", "p_value", "distribution")}
        outputs.write_text(targets["json"], outputs.as_json(found))
    print(result)


def select(options: Options) -> None:
    targets, data = _test_inputs(options, "csv", "save")
    if "regimes" in options or {"lags", "max_lags"} <= set(options):
        raise ValueError("--max-regimes and --max-lags give the ranges to try; drop --regimes, and --lags beside them")
    settings = take(options, "criterion", "starts", "seed", "exclude")
    settings["regimes"] = range(1, options.pop("max_regimes") + 1)
    if "max_lags" in options:
        settings["lags"] = range(options.pop("max_lags") + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary lists them
        result = selection.select(models.model(options, data.y.shape[1]), *data, groups=data.groups, **settings)
    if "csv" in targets:
        outputs.write_text(targets["csv"], outputs.as_csv(result.table().reset_index("lags")))
    if "save" in targets:
        result.best.save(targets["save"])
    print(result.summary())
