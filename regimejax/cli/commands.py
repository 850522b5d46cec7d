"""What each command does."""

import warnings

from regimejax._warnings import FitWarning
from regimejax.cli import inputs, outputs
from regimejax.cli.inputs import Options, take
from regimejax.data.bundled import gdp_growth
from regimejax.data.calendar.labels import times_of
from regimejax.results import fitting
from regimejax.results.labels import label
from regimejax.results.loading import load


def _without_window() -> None:
    import matplotlib

    matplotlib.use("agg")


def demo(options: Options) -> None:
    outputs.check_targets(options, ())
    result = fitting.fit(inputs.model({}, 1), gdp_growth())
    print("US real GDP (Bureau of Economic Analysis, public domain): quarterly growth in percent.\n")
    print(result.summary())
    _without_window()
    result.plot(options["plot"])
    print(f"\nWrote {options['plot']}")


def fit(options: Options) -> None:
    path, targets = (
        options.pop("file"),
        take(options, "save", "json", "probabilities", "html", "latex", "plot"),
    )
    outputs.check_targets(targets, [path])
    settings = take(options, "starts", "method", "covariance", "seed", "order", "names", "workers")
    settings["fixed"] = dict(options.pop("fixed", ()))
    y, x, z = inputs.data(path, options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary lists them
        result = fitting.fit(inputs.model(options, y.shape[1]), y, x, z, **settings)
    summary = result.summary()
    texts = {
        "json": lambda: outputs.fit_as_json(result),
        "probabilities": lambda: outputs.as_csv(outputs.probabilities(result)),
        "html": lambda: f'<!doctype html>\n<meta charset="utf-8">\n{summary.to_html()}\n',
        "latex": summary.to_latex,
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


def forecast(options: Options) -> None:
    targets = take(options, "csv", "json", "plot")
    outputs.check_targets(targets, [options[name] for name in ("file", "future") if name in options])
    saved = load(options["file"])
    used = {"x": saved._sample.x_names, "z": saved._sample.z_names}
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
        if table.index.dtype.kind == "M" and (dates := times_of(saved._sample.index).dates) is not None:
            table = table[table.index > dates[-1].tz_localize(None)]
        horizon = options.get("horizon", len(table))
        if not len(table) or horizon > len(table):
            raise ValueError(
                f"--future has {len(table)} rows after {label(saved._sample.index[-1])}, too few for the horizon"
            )
        table = table.iloc[:horizon]
        future = {
            name: inputs.columns(table, columns, "the fit").set_axis(columns, axis=1)
            for name, columns in needed.items()
        }
    for message in saved.warnings:
        warnings.warn(f"in the saved fit, {message}", FitWarning, stacklevel=1)
    result = saved.forecast(horizon, **future, seed=options["seed"])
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
