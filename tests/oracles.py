"""Slow, obvious twins of the filters: sums over all paths, in NumPy and SciPy."""

import itertools

import numpy as np
from scipy import integrate, linalg, special, stats


def over_paths(regimes, length, log_joint, presample=0):
    """The log-likelihood, the smoothed probabilities, and every path with its probability."""
    paths = np.array(list(itertools.product(range(regimes), repeat=presample + length)))
    with np.errstate(divide="ignore"):
        logs = np.array([log_joint(path) for path in paths])
    total = special.logsumexp(logs)
    weights, paths = np.exp(logs - total), paths[:, presample:]
    return total, np.einsum("p,ptk->tk", weights, paths[..., None] == np.arange(regimes)), paths, weights


def stationary(matrix):
    values, vectors = np.linalg.eig(np.transpose(matrix))
    vector = np.real(vectors[:, np.argmin(np.abs(values - 1))])
    return vector / vector.sum()


def chain(initial, matrices, path):
    """The log probability of a path, where `matrices[t]` is the move into t."""
    matrices = np.broadcast_to(matrices, (len(path), len(initial), len(initial)))
    return np.log(initial[path[0]]) + sum(np.log(matrices[t][path[t - 1], path[t]]) for t in range(1, len(path)))


def regression_residuals(spec, params, y, x, path):
    """Each row's residual along a path, which is NaN where the row does not count."""

    def level(t):
        slope = params["coef"][path[t]] @ x[t] if "coef" in params else 0.0
        return slope + (params["intercept"][path[t]] if spec.intercept else 0.0)

    residuals = np.full(len(y), np.nan)
    for t in range(spec.lags, len(y)):
        earlier = [y[t - lag] - (level(t - lag) if spec.form == "mean" else 0) for lag in range(1, spec.lags + 1)]
        residuals[t] = y[t] - level(t) - (params["ar"][path[t]] @ earlier if spec.lags else 0.0)
    return residuals


def regression_shocks(spec, params, y, x, path):
    """Each row's standardised residual and log density along a path. Both are zero where it does not count."""
    if spec.volatility is None:
        scale = params["sigma"][path]
    else:
        variances = []
        for k, omega in enumerate(params["omega"]):
            alpha, beta = params["alpha"][k], params["beta"][k] if "beta" in params else 0.0
            h = omega / (1 - alpha.sum() - beta)
            squares, own = [h] * len(alpha), []
            for residual in regression_residuals(spec, params, y, x, [k] * len(y)):
                h = omega + alpha @ squares[: len(alpha)] + beta * h
                own.append(h)
                squares.insert(0, h if np.isnan(residual) else residual**2)
            variances.append(own)
        scale = np.sqrt(np.array(variances)[path, np.arange(len(y))])
        if spec.errors == "t":
            scale = scale * np.sqrt(1 - 2 / params["df"][path])
    shocks = regression_residuals(spec, params, y, x, path) / scale
    density = stats.t.logpdf(shocks, params["df"][path]) if spec.errors == "t" else stats.norm.logpdf(shocks)
    return np.nan_to_num(shocks), np.nan_to_num(density - np.log(scale))


def observed_normal(y, mean, covariance):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen], mean[seen], covariance[np.ix_(seen, seen)]) if seen.any() else 0.0


def average_over_shock(function, knots=()):
    return integrate.quad(
        lambda e: function(e) * stats.norm.pdf(e), -12, 12, points=knots or None, epsabs=1e-13, limit=200
    )[0]


def conjugate_segment(y, x, mean, spread, sigma, df):
    """The log density of rows that share one draw of the coefficients and the variance, and their posterior means."""
    seen = ~np.isnan(y)
    y, x = y[seen], x[seen]
    inflation = np.eye(len(y)) + x @ np.diag(spread) @ x.T
    errors = y - x @ mean
    weights = np.linalg.solve(inflation, errors)
    coef = mean + np.diag(spread) @ x.T @ weights
    remaining = np.diag(np.diag(spread) - np.diag(spread) @ x.T @ np.linalg.solve(inflation, x @ np.diag(spread)))
    variance = sigma**2 if df is None else (df * sigma**2 + errors @ weights) / (df + len(y) - 2)
    if not len(y):
        return 0.0, coef, variance, remaining * variance
    law = (
        stats.multivariate_normal(x @ mean, sigma**2 * inflation)
        if df is None
        else stats.multivariate_t(x @ mean, sigma**2 * inflation, df)
    )
    return law.logpdf(y), coef, variance, remaining * variance


def kalman_along(systems, path, y, mean, covariance):
    """The log density of y along a path of regimes, and the states' means and variances given it, by one big normal.

    `systems[j]` is (c, A, Q, d, Z, H), and the mean and covariance are those before row 0.
    """
    size, length = len(mean), len(y)
    sources = linalg.block_diag(covariance, *(systems[j][2] for j in path))
    means, maps, last = [], [], np.eye(size, size * (length + 1))
    for t, j in enumerate(path):
        mean = systems[j][0] + systems[j][1] @ mean
        last = systems[j][1] @ last + np.eye(size, size * (length + 1), size * (t + 1))
        means.append(mean)
        maps.append(last)
    means, joint = np.concatenate(means), np.vstack(maps) @ sources @ np.vstack(maps).T
    seen = ~np.isnan(y.ravel())
    loadings, noise = (linalg.block_diag(*(systems[j][i] for j in path)) for i in (4, 5))
    errors = (y.ravel() - np.concatenate([systems[j][3] for j in path]) - loadings @ means)[seen]
    total, shared = (loadings @ joint @ loadings.T + noise)[np.ix_(seen, seen)], (joint @ loadings.T)[:, seen]
    solved = np.linalg.solve(total, np.column_stack([errors, shared.T]))
    log_density = -0.5 * (np.linalg.slogdet(2 * np.pi * total)[1] + errors @ solved[:, 0])
    variances = np.diag(joint - shared @ solved[:, 1:])
    return log_density, (means + shared @ solved[:, 0]).reshape(length, size), variances.reshape(length, size)
