"""The public surface as plain data. `python tests/surface.py` prints it, which is how a release is pinned."""

import argparse
import dataclasses
import hashlib
import inspect
import json
import pathlib
import warnings

import jax

import regimejax as rj
from regimejax.cli import arguments

SAVED = pathlib.Path(__file__).parent / "fixtures" / "saved"
RESULTS = (rj.Fit, rj.Forecast, rj.Posterior, rj.Model, rj.FitWarning, rj.parts.Guess, rj.parts.DataScale)
"""Classes that users receive and do not build."""


def call(thing):
    """Each argument's name, whether it can be given by position, and its default."""
    if dataclasses.is_dataclass(thing):
        return [
            [field.name, True, None if field.default is dataclasses.MISSING else repr(field.default)]
            for field in dataclasses.fields(thing)
        ]
    arguments = inspect.signature(thing).parameters.values()
    arguments = [(p, {} if p.kind == p.VAR_KEYWORD else p.default) for p in arguments]
    return [
        [p.name, p.kind != p.KEYWORD_ONLY, None if default is p.empty else repr(default)] for p, default in arguments
    ]


def members(value):
    """An object's public attributes, with the arguments of those that are methods."""
    found = {}
    for name in dir(value):
        if not name.startswith("_") and not hasattr(str, name):
            static = inspect.getattr_static(value, name)
            is_method = inspect.isfunction(static) or isinstance(static, staticmethod)
            found[name] = call(getattr(value, name)) if is_method else None
    return found


def returned():
    """One of everything that the exported names return."""
    model, y = rj.RegimeModel(rj.Regression(), rj.Markov(2)), rj.gdp_growth()
    fit, seen = rj.fit(model, y), []
    study = rj.monte_carlo(model, fit.params, length=224, replications=2, statistic=lambda r: seen.append(r) or 0)
    lagged = rj.fit(rj.RegimeModel(rj.Regression(lags=1), rj.Markov(1)), y)
    return {
        "model": model,
        "latent factor": rj.LatentFactor(),
        "filtered": model.filter(fit.params, y.to_numpy()),
        "smoothed": model.smooth(fit.params, y.to_numpy()),
        "simulated": model.simulate(fit.params, jax.random.key(0), 5),
        "maximum": rj.maximize(model, fit.params, y.to_numpy()),
        "forecasted": model.forecast(fit.params, 1, y.to_numpy()),
        "bijection": rj.parameterization(model, y),
        "hamilton smoothed": rj.filters.hamilton_smoother([[0.0]], [[1.0]]),
        "fit": fit,
        "summary": fit.summary(),
        "table": rj.table(fit),
        "forecast": fit.forecast(1),
        "study": study,
        "replication": seen[0],
        "bootstrap": rj.bootstrap(fit, 4),
        "verdict": rj.wald(fit, {"intercept[0]": 0.0}),
        "backtest": rj.backtest(model, y, train=200, window="fixed"),
        "posterior": rj.sample_posterior(model, y, chains=1, draws=10, warmup=0),
        "selection": rj.select(model, y, regimes=2),
        "break tests": rj.break_tests(y, max_breaks=1),
        "profile": lagged.profile("sigma[0]", [0.8]),
        "cumulative forecast": fit.forecast(1).cumulative(),
    }


def protocol(part):
    """What a user's subclass may call or replace, and what it must write."""
    return {"members": members(part), "abstract": sorted(getattr(part, "__abstractmethods__", ()))}


def is_part(name, thing):
    return name.startswith("parts.") and inspect.isclass(thing)


def flags():
    """Each command's flags, with how many values they take and their choices."""
    (commands,) = (each for each in arguments.parser()._actions if isinstance(each, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {"values": action.nargs, "choices": list(action.choices or ())}
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def describe():
    exported = {name: getattr(rj, name) for name in rj.__all__ if name not in ("filters", "parts")}
    exported |= {f"filters.{name}": getattr(rj.filters, name) for name in rj.filters.__all__}
    exported |= {f"parts.{name}": getattr(rj.parts, name) for name in rj.parts.__all__}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rj.FitWarning)
        results = {kind: members(value) for kind, value in returned().items()}
    return {
        "names": {name: None if thing in RESULTS else call(thing) for name, thing in exported.items()},
        "results": results,
        "parts": {name: protocol(thing) for name, thing in exported.items() if is_part(name, thing)},
        "flags": flags(),
        "files": {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(SAVED.iterdir())},
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
