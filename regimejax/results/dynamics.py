"""Tables that describe how a fitted model moves: episodes, paths of regimes and switching curves."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from regimejax.engines import launch, sequences
from regimejax.engines.capabilities import FiniteState
from regimejax.estimation.estimate import smoother_at
from regimejax.numerics.streams import key_of
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.parts.factor import shock_labels
from regimejax.results.basis import Basis
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import draws_at_once


def episodes(path: pd.Series, probabilities: pd.DataFrame, position: Int[np.ndarray, " T"] | None) -> pd.DataFrame:
    regimes = np.asarray(path)
    columns = probabilities.columns.get_indexer(regimes) if regimes.ndim == 1 else np.array([-1])
    if len(columns) != len(probabilities) or (columns < 0).any():
        raise ValueError(
            f"path must give one of the regimes {list(probabilities.columns)} for each of the "
            f"{len(probabilities)} periods"
        )
    first = np.flatnonzero((np.diff(columns, prepend=-1) != 0) | (False if position is None else position == 0))
    periods = np.diff(first, append=len(columns))
    own = probabilities.to_numpy()[np.arange(len(columns)), columns]
    table: dict[str, Any] = {
        "regime": regimes[first],
        "start": probabilities.index[first],
        "end": probabilities.index[first + periods - 1],
        "periods": periods,
        "probability": np.add.reduceat(own, first) / periods,
    }
    if position is not None:
        ends = {name: table[name].droplevel(0).to_flat_index() for name in ("start", "end")}
        table = {"group": table["start"].get_level_values(0)} | table | ends
    return pd.DataFrame(table).rename_axis("episode")


@program(0, 1)
def _paths(engine: FiniteState, draws: int, params: Params, data: Data, seed: int, batch: int) -> Int[Array, "draws T"]:
    key = key_of("regime paths", seed, batch)
    return sequences.drawn(lambda own, key: engine.sample_paths(params, own, key, draws).T, data, key).T


def sample_paths(basis: Basis, draws: int, seed: int) -> Int[np.ndarray, "draws T"]:
    data = basis.sample.data.padded()
    size = draws_at_once(data.length, most=64)
    batches = [_paths(basis.engine, size, basis.params, data, seed, batch) for batch in range(-(-draws // size))]
    return np.concatenate(batches)[:draws, : len(basis.sample.index)]


def along_z(basis: Basis) -> pd.DataFrame:
    """Each regime's expected duration and share of the time, as the chain runs along the sample's z with y unseen."""
    data, problem = basis.sample.data, basis.problem
    blind = smoother_at(
        dataclasses.replace(problem, data=problem.data._replace(y=np.nan * problem.data.y, possible=None)), basis.params
    )
    follows = np.arange(1, data.length) if data.position is None else np.flatnonzero(data.position)
    before, moves = blind.filtered[follows - 1], blind.paths["transition_probabilities"][follows]
    with np.errstate(divide="ignore", invalid="ignore"):
        durations = before.sum(0) / (before * (1 - moves.diagonal(axis1=1, axis2=2))).sum(0)
    return pd.DataFrame({"duration along z": durations, "share along z": blind.predicted.mean(0)}, basis.regimes)


def switching_curve(basis: Basis, series: int) -> pd.DataFrame:
    """The probability of leaving each regime, by the value of one current shock with the others at zero."""
    engine = basis.engine
    if not engine.spec.shock_driven:
        raise ValueError("only shock-driven transitions respond to the current shock; see fit.transition_probabilities")
    grid = np.linspace(-4, 4, 801)
    shocks = np.outer(np.eye(engine.spec.shocks)[series], grid)
    curves = np.asarray(launch.switching_curve(engine, basis.params, basis.sample.data.z.mean(0), shocks))
    return pd.DataFrame(1 - np.diagonal(curves), pd.Index(grid, name="shock"), basis.regimes.tolist())


def shock_shares(basis: Basis) -> pd.Series | pd.DataFrame:
    spec, rho = basis.engine.spec, basis.params.get("rho")
    if not (spec.endogenous and spec.transition.signed_by_shock == ("rho",)) or rho is None:
        raise ValueError("only LatentFactor, and ShockDriven without knots or rho_on_z, give each shock one share")
    shares = np.reshape(rho, (-1, spec.shocks)) ** 2
    names = pd.Index([*shock_labels(spec.shocks), "own"], name="shock")
    table = np.column_stack([shares, 1 - shares.sum(1)]).T
    is_one = all(np.all(d.shared) or not d.switches for d in basis.engine.declarations if d.name == "rho")
    return pd.Series(table[:, 0], names, name="share") if is_one else pd.DataFrame(table, names, basis.regimes)
