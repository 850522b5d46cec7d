"""What the summary of a fit says."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from regimejax.data.calendar.written import label
from regimejax.engines.capabilities import guessed_rows
from regimejax.estimation.labels.symmetries import Symmetries
from regimejax.estimation.starts import effort
from regimejax.results import dynamics, ordering
from regimejax.results.basis import Basis
from regimejax.results.estimates import Estimates, basis_of
from regimejax.results.spells import current_spell
from regimejax.results.tables.of_fits import column_of
from regimejax.results.tables.text import Block, Summary


def _missing(basis: Basis) -> str:
    absent = np.isnan(basis.sample.data.y)
    excluded = (np.isnan(basis.sample.included.data.y) & ~absent).any(1)
    rows, partly = absent.all(1), absent.any(1) & ~absent.all(1)
    position = np.arange(len(absent)) if basis.sample.data.position is None else basis.sample.data.position
    lost = ~basis.included.counted & ~absent.any(1) & ~excluded & (position >= basis.engine.lags)
    counts = {"missing row(s)": rows, "row(s) with some series missing": partly}
    counts |= {"row(s) with values excluded from the likelihood": excluded, "more left out for their lags": lost}
    return ", ".join(f"{flags.sum()} {what}" for what, flags in counts.items() if flags.any())


def _truncation(fit: Estimates) -> list[tuple[str, str]]:
    """What a closer approximation, which the fit did not adopt, would add to the log-likelihood."""
    if (found := basis_of(fit).refined()) is None:
        return []
    return [("Truncation", f"{found[0]} changes the log-likelihood by {found[1] - fit.loglikelihood:+.3f}")]


def _is_in_order(basis: Basis) -> bool:
    key = ordering.key_for(basis.engine, basis.sample, basis.record.order)
    return not (np.diff(Symmetries(basis.engine, {}).ordered(basis.params, key).order) < 0).any()


def _facts(fit: Estimates) -> Block:
    basis = basis_of(fit)
    engine, sample, record = basis.engine, basis.sample, basis.record
    names = ", ".join(map(str, sample.y_names)) if len(sample.y_names) <= 6 else f"{len(sample.y_names)} series"
    after = f" after {engine.lags} lag(s)" if engine.lags else ""
    observed = ~np.isnan(sample.data.y).all(1)
    extent = f"{label(sample.index[observed.argmax()])} to {label(sample.index[-1 - observed[::-1].argmax()])}"
    if sample.data.sequences is not None:
        extent = f"{len(sample.data.spans()):,} sequences"
    rows = [
        ("Series", names),
        ("Sample", f"{extent}, {fit.nobs} observations{after}"),
        ("Log-likelihood", f"{fit.loglikelihood:.3f}"),
        ("AIC, BIC", f"{fit.aic:.3f}, {fit.bic:.3f} ({fit.nparams} free parameters)"),
    ]
    if record.penalty is not None:
        rows.insert(3, ("Penalty", f"{record.penalty:.3f}, which the search took off the log-likelihood"))
    for d in (d for d in engine.declarations if d.network is not None):
        rows.append((f"Module {d.name!r}", f"{type(fit.params[d.name]).__name__} with {d.shape[0]:,} weights"))
    if missing := _missing(basis):
        rows.insert(2, ("Missing", missing))
    if sample.data.possible is not None:
        known = (~sample.data.possible).any(1).sum()
        rows.append(("Known regimes", f"in {known} row(s); the log-likelihood is the joint one of y and of these"))
    if record.method == "given":
        rows.append(("Parameters", "given, not estimated"))
    else:
        values = record.starts[:, 0]
        top = max(values[record.starts[:, 3] == 0], default=values.max())
        agreeing = int((np.abs(values - top) < effort.same_optimum(engine)).sum())
        search = {"lbfgs": "L-BFGS", "em": "EM", "optax": "Optax"}[record.method]
        rows.append(
            (
                "Converged",
                f"{'yes' if fit.converged else 'NO'} ({search}; "
                f"{agreeing} of {len(values)} starts reached this optimum)",
            )
        )
        is_clustered = record.covariance_type == "sandwich" and len(sample.data.spans()) > 1
        rows.append(("Standard errors", record.covariance_type + ", clustered by sequence" * is_clustered))
        if engine.spec.own_regimes > 1:
            symmetries = Symmetries(engine, basis.fixed, None, basis.parameterization.bounds, sample.data.possible)
            ordered = ordering.describe(symmetries, basis.params, fit.standard_errors, record.order)
            if record.penalty is not None and not _is_in_order(basis):
                ordered = "as the penalty and any restrictions name them"
            rows.append(("Regimes", ordered))
        if basis.parameterization.bounds:
            rows.append(("Bounds on", ", ".join(basis.parameterization.bounds)))
        if not record.rows:
            rows.append(("Estimated on", "other rows than these"))
        elif record.rows < len(sample.index):
            rows.append(("Estimated through", label(sample.index[record.rows - 1])))
    if guessed := int(guessed_rows(engine, basis.params, sample.data).sum()):
        rows.append(("Approximation", f"{guessed} row(s) after gaps use expected values for the missing shocks"))
    if engine.spec.unscored:
        count = basis.included.counted.sum() - fit.nobs
        rows.append(("Diffuse start", f"{count} observation(s) go to learn it, and are not scored"))
    if engine.spec.is_truncated or engine.spec.has_ages:
        rows += _truncation(fit)
    return Block((), rows)


def summarize(fit: Estimates, level: float) -> Summary:
    table = fit.table(level)
    table.loc[table["note"] == "fixed", ["std_error", "lower", "upper"]] = np.nan
    table.columns = ["estimate", "std. error", f"{50 - 50 * level:.4g}%", f"{50 + 50 * level:.4g}%", ""]
    if basis_of(fit).record.lacks_errors:
        table = table[["estimate", ""]]
    blocks = [_facts(fit), Block.of(table if table[""].any() else table.drop(columns=""))]
    if basis_of(fit).typical is not None and basis_of(fit).engine.regimes > 1:
        spells = pd.concat([fit.durations, fit.long_run_shares], axis=1)
        if basis_of(fit).engine.dims.z:
            spells = dynamics.along_z(basis_of(fit)).join(
                spells.set_axis(["duration", "share"], axis=1).add_suffix(" at the mean of z")
            )
        if basis_of(fit).engine.spec.has_ages and basis_of(fit).sample.data.sequences is None:
            now = current_spell(basis_of(fit)).set_axis(["probability now", "age", "remainder"], axis=1)
            spells = spells.join(now)
        if spells.index.nlevels > 1:
            spells.index = pd.Index([f"{chain}: {regime}" for chain, regime in spells.index], name="chain: regime")
        blocks.append(Block.of(spells))
    return Summary(repr(fit.model), blocks, fit.warnings, {"(1)": column_of(fit)})


def named_fits(fits: Any) -> dict[str, Any]:
    """One fit, a list of fits or a dict of them, as a dict."""
    if isinstance(fits, Estimates):
        fits = [fits]
    named = dict(fits) if isinstance(fits, Mapping) else {f"({i + 1})": fit for i, fit in enumerate(fits)}
    if not named or not all(isinstance(fit, Estimates) for fit in named.values()):
        raise TypeError("expected a fit, a list of fits, or a dict from names to fits")
    return named
