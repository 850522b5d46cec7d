"""The files that commands write."""

import json
import math
import os
import pathlib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from regimejax.data.calendar.written import label
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.results.many import Fits
from regimejax.results.risk import Side
from regimejax.results.storage.archives import replacing
from regimejax.results.storage.models import encode_model
from regimejax.workflows.backtest import Backtest

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_targets(targets: Mapping[str, str], sources: Iterable[str]) -> None:
    """Refuse, before any long work, paths that cannot be written or that would overwrite something needed."""
    taken = {os.path.realpath(source) for source in sources}
    for flag, target in targets.items():
        path = pathlib.Path(os.path.realpath(target))
        if str(path) in taken:
            raise ValueError(f"--{flag} {target} would overwrite an input or another output; choose another path")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"--{flag} {target} must name a file in a folder that exists")
        if flag == "plot" and path.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot {target} must end in one of {', '.join(_PICTURES)}")
        taken.add(str(path))


def write_text(path: str, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def _plain(value: Any) -> Any:
    """JSON's types, with null for the NaN and infinities that it lacks."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: Any) -> str:
    return json.dumps(_plain(value), indent=1, ensure_ascii=False) + "\n"


def warnings_of(result: Any) -> dict[str, list[str]]:
    return {"warnings": result.warnings, "warning_codes": [each.code for each in result.warnings]}


def fit_as_json(fit: Fit) -> str:
    sample = basis_of(fit).sample
    names = (
        "loglikelihood",
        "aic",
        "bic",
        "nobs",
        "nparams",
        "converged",
        "params",
        "standard_errors",
    )
    facts = {"model": encode_model(fit.model), "y": sample.y_names, "x": sample.x_names, "z": sample.z_names}
    facts |= {"regimes": basis_of(fit).regimes.tolist(), "from": label(sample.index[0]), "to": label(sample.index[-1])}
    return as_json(facts | {name: getattr(fit, name) for name in names} | warnings_of(fit))


def _inert(name: Any) -> str:
    """A name that a spreadsheet shows as text and does not run as a formula."""
    text = str(name)
    is_formula = unicodedata.normalize("NFKC", text).lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula or text.startswith(("\t", "\r")) else text


def as_csv(table: pd.DataFrame) -> str:
    if table.index.nlevels > 1:
        table = table.rename(index=_inert, level=0)
    names = [_inert(name or "period") for name in table.index.names]
    # Python quotes a line break in a name only if it is part of the line's end, so both kinds are at first.
    text = table.rename(columns=_inert).to_csv(index_label=names, lineterminator="\r\n")
    return re.sub(r'("[^"]*")|\r(\n)', r"\1\2", text)


def with_inert_rows(table: pd.DataFrame) -> pd.DataFrame:
    """For a table whose rows are named by series, and whose warnings may begin with such a name."""
    return table.rename(index=_inert).assign(warnings=table["warnings"].map(_inert).to_numpy())


def probabilities_of_many(fits: Fits) -> pd.DataFrame:
    kinds = [(kind, getattr(fits, kind)) for kind in ("smoothed", "filtered")]
    return pd.concat(
        [each.set_axis([f"{a}_{kind}_{b}" for a, b in each.columns], axis=1) for kind, each in kinds], axis=1
    )


def probabilities(fit: Fit) -> pd.DataFrame:
    """The series, and each regime's smoothed, filtered and predicted probability."""
    sample = basis_of(fit).sample
    kinds = [getattr(fit, kind).add_prefix(f"{kind}_") for kind in ("smoothed", "filtered", "predicted")]
    return pd.concat([pd.DataFrame(sample.data.y, sample.index, list(sample.y_names)), *kinds], axis=1)


def forecasts(test: Backtest, y: pd.DataFrame, level: float, tail: Side) -> pd.DataFrame:
    """Each test period's outcome, what was forecast of it, and the regimes as they were predicted."""
    measures = {
        "mean": test.predictions,
        "variance": test.prediction_variance,
        "value_at_risk": test.value_at_risk(level, tail),
        "expected_shortfall": test.expected_shortfall(level, tail),
        "pit": test.pit,
    }
    columns = [
        values.rename(name) if isinstance(values, pd.Series) else values.add_prefix(f"{name}_")
        for name, values in measures.items()
    ]
    outcomes = y.loc[test.probabilities.index]
    return pd.concat([outcomes, *columns, test.probabilities.add_prefix("predicted_")], axis=1)
