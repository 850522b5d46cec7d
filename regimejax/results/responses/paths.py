"""The responses of a switching autoregression to its shocks, at one value of the parameters."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from regimejax.engines import launch
from regimejax.engines.capabilities import HiddenStates, Residuals, least_df
from regimejax.parameters.declaration import Params
from regimejax.parts.checks import flag, one_of, whole_number
from regimejax.parts.limits import MAX_HORIZON, check_numbers
from regimejax.results.basis import Basis
from regimejax.results.responses.identification import Matrix, unmixed

Identification = Literal["cholesky", "heteroskedasticity"]
Responses = Float[np.ndarray, "K horizon impulse response"]

BOUNDLESS = 1e60
"""A response beyond this is a draw's whose errors have no standard deviation. It ranks as an infinite one would."""


@dataclasses.dataclass(frozen=True)
class Question:
    """Which responses are wanted."""

    horizon: int
    orthogonal: bool
    identification: Identification
    switching: bool
    cumulative: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", whole_number(self.horizon, "horizon", 0, MAX_HORIZON))
        if isinstance(self.orthogonal, str):
            raise ValueError(f"orthogonal must be True or False; write identification={self.orthogonal!r} by name")
        flag(self.cumulative, "cumulative")
        one_of(self.identification, "identification", "cholesky", "heteroskedasticity")
        if self.by_volatility and not self.orthogonal:
            raise ValueError("shocks identified by heteroskedasticity are orthogonal; leave orthogonal=True")

    @property
    def by_volatility(self) -> bool:
        return self.identification == "heteroskedasticity"


def dynamics(
    basis: Basis, params: Params, orthogonal: bool
) -> tuple[Float[np.ndarray, "K L N N"], Float[np.ndarray, "K N N"]]:
    found = basis.engine.dynamics(params, orthogonal) if isinstance(basis.engine, Residuals) else None
    if found is None:
        raise ValueError(
            "impulse responses need a VAR, or a Regression with lags and a constant variance in each regime"
        )
    if np.isinf(found[1]).any() and params is basis.params:
        df = least_df(basis.engine, params, 1).item()
        raise ValueError(
            f"errors with df = {df:.3g} have no standard deviation; use orthogonal=False for shocks of size one"
        )
    return found[0], np.clip(found[1], -(BOUNDLESS**2), BOUNDLESS**2)


def _moves(basis: Basis, params: Params) -> tuple[Float[np.ndarray, "S S"], Float[np.ndarray, "K S"], Any]:
    """Between the chain's states, with the law of those in each regime, and the regime of each."""
    engine = basis.engine
    if isinstance(engine, HiddenStates):
        return jax.device_get(launch.hidden_moves(engine, params))
    moves = None if engine.spec.endogenous else engine.typical_transition(params, basis.sample.data.z.mean(0))
    if moves is None:
        raise ValueError(
            "switching=True needs transitions that do not depend on the shocks, as under Markov, ChangePoint and "
            "TimeVarying; here a shock also moves the regime, so compare forecasts with and without it"
        )
    return moves, np.eye(len(moves)), np.arange(len(moves))


def responses(basis: Basis, params: Params, question: Question, near: Matrix | None = None) -> Responses:
    """By the regime in which the shock falls. Shocks identified by volatility are labelled to match `near`."""
    ar, impact = dynamics(basis, params, question.orthogonal)
    regimes, lags, series, _ = ar.shape
    check_numbers(question.horizon * regimes * series**2, f"responses of {series} series", "lower `horizon`")
    if question.by_volatility:
        common, ratios = unmixed(impact, near)
        impact = np.stack([common, common * np.sqrt(ratios)])
    staying = np.eye(regimes), np.eye(regimes), np.arange(regimes)
    moves, shares, regime = _moves(basis, params) if question.switching else staying
    slopes = np.moveaxis(ar, 1, 2).reshape(regimes, series, lags * series)[regime]
    # At [first, k], the expected recent responses times the indicator that the state is now k.
    recent = np.zeros((*shares.shape, max(lags, 1) * series, series))
    recent[:, :, :series] = shares[..., None, None] * impact[:, None]
    found = [impact]
    for _ in range(question.horizon):
        carried = np.einsum("jk,fjab->fkab", moves, recent[:, :, : lags * series])
        recent = np.concatenate([slopes @ carried, carried], axis=2)
        found.append(recent[:, :, :series].sum(1))
    each = np.stack(found, axis=1).swapaxes(2, 3)
    return each.cumsum(1) if question.cumulative else each
