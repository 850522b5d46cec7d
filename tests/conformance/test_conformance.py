"""What every model must do."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, SAVED
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import regimejax as rj
from regimejax.data.future import future_of
from regimejax.data.sample import align
from regimejax.engines.conditioning import continuations
from regimejax.estimation.batch import Batch
from regimejax.estimation.information.inference import information_at
from regimejax.estimation.labels.symmetries import Labelling, Symmetries
from regimejax.estimation.optimisers.local import likelihood_of
from regimejax.estimation.problem import Problem
from regimejax.models.base import bind
from regimejax.parts.data import as_data
from regimejax.results.estimates import basis_of
from regimejax.runtime import programs

pytestmark = pytest.mark.slow_except("markov")

SHORT = 32

# The checks of estimation compile the most, so only `make test-all` puts every model through them.
estimates = pytest.mark.exhaustive_except("markov", "student-garch", "shock-linear", "poisson")
of_families = pytest.mark.exhaustive_except(*(case.name for case in CASES if case.is_family))


@pytest.fixture(params=CASES, ids=lambda case: case.name, scope="module")
def case(request):
    yield request.param
    programs.forget()


def rows(data, span):
    return {name: values[span] for name, values in data.items()}


@functools.cache
def sample(case):
    return case.draw(case.length)


def short(case):
    """A short sample with a missing row."""
    data = jax.tree.map(np.copy, rows(sample(case), slice(SHORT)))
    data["y"][9] = np.nan
    return data


def skip_if_it_looks_ahead(case):
    if case.looks_ahead:
        pytest.skip("every row of a short sample sets its start; test_volatility.py checks the later ones")


def quiet_fit(case, data, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "on a boundary|a small sample|the likelihood jumps")
        return rj.fit(case.model, **data, **options)


@functools.cache
def fitted(case):
    return quiet_fit(case, sample(case), starts=2)


def test_derivatives_equal_finite_differences(case):
    data = short(case)
    flat, unravel = ravel_pytree(case.params)
    flat = np.array(flat)
    # A direction within the parameter space: entries that are zero or one stay so.
    direction = np.random.default_rng(0).uniform(-1, 1, flat.size) * np.minimum(np.abs(flat), np.abs(1 - flat))

    @jax.jit
    def derivatives(flat):
        value_and_grad = jax.value_and_grad(lambda v: case.model.loglikelihood(unravel(v), **data))
        return jax.jvp(value_and_grad, (flat,), (direction,))

    (_, gradient), (slope, curvature) = derivatives(flat)
    assert_allclose(slope, gradient @ direction, rtol=1e-9)
    step = 1e-6
    for i in np.flatnonzero(direction):
        up, down = (derivatives(flat + sign * step * np.eye(flat.size)[i])[0][0] for sign in (1, -1))
        assert_allclose(gradient[i], (up - down) / (2 * step), rtol=1e-5, atol=1e-6)
    up, down = (derivatives(flat + sign * step * direction)[0][1] for sign in (1, -1))
    assert_allclose(curvature, (up - down) / (2 * step), rtol=1e-5, atol=1e-5)


def refused(case, data):
    """Parameters with one entry, or all of one parameter's, changed so that a plain call refuses them."""
    for name, value in case.params.items():
        entries = [np.arange(value.size).reshape(value.shape) == i for i in (0, value.size - 1)]
        changed = [np.where(entry, new, value) for entry in entries for new in (-0.3, 0.0, 0.97, 1.5, 50.0, np.inf)]
        for new in (*changed, value.T.reshape(value.shape), value[..., ::-1] if value.ndim else value):
            try:
                bind(case.model, case.params | {name: new}, as_data(data["y"], data.get("x"), data.get("z")))
            except ValueError:
                yield case.params | {name: new}


@pytest.mark.filterwarnings("ignore:.* nodes are too few")
def test_jit_and_vmap_equal_plain_calls_and_give_nan_for_what_those_refuse(case):
    data = short(case)
    samples = np.stack([data["y"], (1 if case.whole_numbers else 1.5) * data["y"][::-1]])
    both = jax.jit(jax.vmap(lambda p, y: case.model.loglikelihood(p, **data | {"y": y})))
    plain = [case.model.smooth(case.params, **data | {"y": y}).loglikelihood for y in samples]
    assert_allclose(both(jax.tree.map(lambda a: np.stack([a, a]), case.params), samples), plain, rtol=1e-11)
    for invalid in refused(case, data):
        found = both(jax.tree.map(lambda *pair: np.stack(pair), case.params, invalid), samples)
        assert_allclose(found, [plain[0], np.nan], rtol=1e-11, err_msg=str(invalid))
    samples[1, 3] = 0.5 if case.whole_numbers else np.inf
    assert np.isnan(both(jax.tree.map(lambda a: np.stack([a, a]), case.params), samples)[1])


def test_lowers_for_cuda(case):
    data = short(case)
    covariates = {name: data[name] for name in data if name != "y"}

    def everything(params, key):
        gradient = jax.grad(case.model.loglikelihood)(params, **data)
        return (
            gradient,
            case.model.smooth(params, **data).smoothed,
            case.model.simulate(params, key, SHORT, **covariates).y,
        )

    assert jax.export.export(jax.jit(everything), platforms=["cuda"])(case.params, jax.random.key(0)).platforms == (
        "cuda",
    )


def test_filter_never_looks_ahead(case):
    skip_if_it_looks_ahead(case)
    data = short(case)
    changed = {name: np.concatenate([values[:20], 9 * values[20:]]) for name, values in data.items()}
    if case.whole_numbers:
        changed["y"][20:] = data["y"][20:] == 0
    one, other = (case.model.smooth(case.params, **each) for each in (data, changed))
    for name in ("contributions", "predicted", "filtered", *(name for name in one.paths if "filtered" in name)):
        assert_allclose(getattr(one, name)[:20], getattr(other, name)[:20], rtol=1e-10, atol=1e-13, err_msg=name)
    assert not np.allclose(one.filtered[20:], other.filtered[20:])
    only_y = case.model.smooth(case.params, **data | {"y": changed["y"]})
    assert_allclose(only_y.predicted[20], one.predicted[20], atol=1e-13)


def test_probabilities_are_coherent(case):
    result = case.model.smooth(case.params, **short(case))
    for name in ("predicted", "filtered", "smoothed"):
        assert_allclose(getattr(result, name).sum(1), 1, atol=1e-9)
        assert (getattr(result, name) >= -1e-12).all()
    assert_allclose(result.smoothed[-1], result.filtered[-1], atol=1e-10)
    assert_allclose(result.contributions.sum(), result.loglikelihood)
    for name, path in result.paths.items():
        unknown = case.unscored if name.startswith("filtered_") and name.endswith("_sd") else 0
        assert np.isfinite(path[unknown:]).all(), name
        assert not np.isnan(path).any(), name
    if "transition_probabilities" in result.paths:
        moved = jnp.einsum("ti,tij->tj", result.filtered[:-1], result.transition_probabilities[1:])
        assert_allclose(moved, result.predicted[1:], atol=1e-9)


def test_missing_rows_add_nothing(case):
    skip_if_it_looks_ahead(case)
    data = short(case)
    whole = case.model.smooth(case.params, **data)
    assert whole.contributions[9] == 0
    assert_allclose(whole.filtered[9], whole.predicted[9], atol=1e-12)
    data["y"][25:] = np.nan
    if "x" in data:
        data["x"][25:] = np.nan
    cut = case.model.smooth(case.params, **data)
    assert_allclose(cut.loglikelihood, whole.contributions[:25].sum(), rtol=1e-11)
    assert_allclose(cut.smoothed[24], whole.filtered[24], atol=1e-9)


@estimates
def test_several_sequences_add_up(case):
    data, spans = (
        rows(sample(case), slice(3 * SHORT - 4)),
        (slice(SHORT - 3), slice(SHORT - 3, -SHORT), slice(-SHORT, None)),
    )
    groups = np.repeat(["a", "b", "a"], [len(data["y"][span]) for span in spans])
    whole = case.model.smooth(case.params, **data, groups=groups)
    apart = [case.model.smooth(case.params, **rows(data, span)) for span in spans]
    total = sum(each.loglikelihood for each in apart)
    assert_allclose([whole.loglikelihood, case.model.loglikelihood(case.params, **data, groups=groups)], total, 1e-11)
    assert_allclose(whole.smoothed, np.concatenate([each.smoothed for each in apart]), atol=1e-10)
    # Estimators take another way to the gradient, one sequence at a time.
    problem = Problem.of(case.model, align(data["y"], data.get("x"), data.get("z"), groups).data, None)
    vector, likelihood = problem.start(0, 0, case.params), likelihood_of(problem.engine, problem.parameterization)
    both = jax.jit(
        jax.value_and_grad(lambda v: likelihood(problem.parameterization.unpack(v, problem.constants), problem.data))
    )
    step, (value, gradient) = 1e-6 * np.random.default_rng(0).normal(size=len(vector)), both(vector)
    assert_allclose(value, case.model.loglikelihood(problem.params(vector), **data, groups=groups), 1e-11)
    assert_allclose(gradient @ step, (both(vector + step)[0] - both(vector - step)[0]) / 2, 1e-5)


def test_outliers_leave_everything_finite(case):
    data = short(case)
    data["y"][15] = case.outlier
    result = case.model.smooth(case.params, **data)
    assert np.isfinite(result.loglikelihood)
    assert_allclose(result.smoothed.sum(1), 1, atol=1e-8)


@estimates
def test_fit_recovers_the_truth(case):
    fit = fitted(case)
    assert fit.converged
    errors = fit.standard_errors
    for name, truth in case.params.items():
        # Four standard errors leave a chance of under 1 in 10,000 for each entry.
        assert (np.abs(basis_of(fit).params[name] - truth) <= 4 * errors[name] + 1e-12).all(), name
    problem = Problem.of(fit.model, basis_of(fit).sample.data, None)
    start = problem.params(problem.start(0, 0))
    assert any((np.abs(start[name] - truth) > 4 * errors[name] + 1e-12).any() for name, truth in case.params.items())


@estimates
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")  # one start may stop at any optimum
def test_second_fit_compiles_nothing(case, compilations):
    fitted(case)
    data = rows(jax.tree.map(lambda a: a[::-1] if case.whole_numbers else 0.5 * a, sample(case)), slice(-7))
    with compilations() as seen:
        quiet_fit(case, data, starts=1, seed=1)
    assert seen == []


@of_families
def test_transforms_are_uniform_and_predictions_unbiased(case):
    at_truth = rj.evaluate(case.model, case.params, **sample(case))
    pit, residuals, variance = (
        np.asarray(values).reshape(case.length, -1)[max(case.unscored, 1) :]
        for values in (at_truth.pit, at_truth.residuals, at_truth.prediction_variance)
    )
    assert min(stats.kstest(column, "uniform").pvalue for column in pit.T) > 1e-3
    scaled = residuals / np.sqrt(variance)
    for values, expected in ((scaled, 0), (scaled**2, 1)):
        assert (np.abs(values.mean(0) - expected) < 4 * stats.sem(values)).all()


def test_update_equals_filtering_the_whole_sample(case):
    data = short(case)
    whole = case.model.smooth(case.params, **data)
    # The first join falls just after the missing row.
    fit = rj.evaluate(case.model, case.params, **rows(data, slice(10)))
    for start in (10, 21):
        fit = fit.update(**rows(data, slice(start, start + 11)))
    assert_allclose(fit.loglikelihood, whole.loglikelihood, rtol=1e-11)
    assert_allclose(fit.filtered, whole.filtered, atol=1e-11)
    assert_allclose(fit.predicted, whole.predicted, atol=1e-11)
    assert_array_equal(whole.scored, whole.contributions != 0)


@of_families
def test_forecasts_agree_with_continued_simulation(case):
    fit = rj.evaluate(case.model, case.params, **rows(sample(case), slice(10)))
    future, count = case.covariates(4, seed=1), 20_000
    forecast = fit.forecast(4, **future, draws=count)
    data = future_of(basis_of(fit).sample, basis_of(fit).engine, 4, future.get("x"), future.get("z")).data
    drawn = continuations(basis_of(fit).engine, [(basis_of(fit).params, fit.state)], data, count, seed=1)
    mean, variance, quantile, shortfall = (
        np.asarray(a).reshape(4, -1)
        for a in (forecast.mean, forecast.variance, forecast.quantile(0.1), forecast.expected_shortfall(0.1))
    )
    # The factor allows for a simulated forecast's own error.
    slack = 4 * (np.sqrt(2) if forecast.simulated else 1)
    for values, expected in (
        (drawn.y, mean),
        ((drawn.y - mean) ** 2, variance),
        (np.maximum(quantile - drawn.y, 0) / 0.1 - quantile, shortfall),
    ):
        assert (np.abs(values.mean(0) - expected) < slack * stats.sem(values) + 1e-12).all()
    # These two are one number unless the law has atoms.
    error = slack * np.sqrt(0.1 * 0.9 / count)
    assert ((drawn.y < quantile).mean(0) < 0.1 + error).all()
    assert ((drawn.y <= quantile).mean(0) > 0.1 - error).all()
    probabilities = forecast.probabilities.to_numpy()
    shares = (drawn.states[..., None] == np.arange(probabilities.shape[1])).mean(0)
    assert (np.abs(shares - probabilities) <= slack * np.sqrt(probabilities * (1 - probabilities) / count) + 1e-9).all()


@estimates
def test_saved_fit_comes_back_whole(case, tmp_path):
    fit = fitted(case)
    fit.save(tmp_path / "fit")
    loaded = rj.load(tmp_path / "fit", case.own_functions)
    assert loaded.model == fit.model
    assert loaded.summary() == fit.summary()
    jax.tree.map(
        assert_array_equal,
        (basis_of(loaded).params, basis_of(loaded).sample.data),
        (basis_of(fit).params, basis_of(fit).sample.data),
    )
    assert loaded.starts.equals(fit.starts)


def test_its_first_file_still_opens(case):
    loaded = rj.load(min(SAVED.glob(f"v?-{case.name}.fit")), case.own_functions)
    assert_allclose(loaded.contributions.sum(), loaded.loglikelihood, rtol=1e-8)
    assert loaded.table()["std_error"].gt(0).any()


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@estimates
def test_samples_its_posterior(case):
    if not case.is_family:
        pytest.skip("its family's case covers the same priors and sampler")
    data = rows(
        sample(case), slice(SHORT * (3 if case.name in ("exact-latent", "nodes-trend-cycle", "breaks") else 16))
    )
    posterior = rj.sample_posterior(case.model, **data, chains=1, draws=25, warmup=75)
    draws = [{name: values[0, i] for name, values in posterior.samples.items()} for i in range(25)]
    assert {name: values.shape for name, values in draws[0].items()} == {n: v.shape for n, v in case.params.items()}
    assert (posterior.table()["sd"] > 0).all()
    # Twice a draw's log-likelihood, and twice the truth's, each fall short of the maximum by a chi-squared variable.
    heights = [posterior.model.loglikelihood(each, **data) for each in (case.params, *draws)]
    assert abs(np.mean(heights[1:]) - heights[0]) < 4 * np.sqrt(len(posterior.table()))


@of_families
def test_appended_missing_rows_equal_a_longer_horizon(case):
    fit, future = rj.evaluate(case.model, case.params, **rows(sample(case), slice(10))), case.covariates(4, seed=1)
    blank = np.full((3, *sample(case)["y"].shape[1:]), np.nan)
    whole, bridged = fit.forecast(4, **future), fit.update(blank, **rows(future, slice(3)))
    last = bridged.forecast(1, **rows(future, slice(3, None)))
    assert_allclose(last.table(), whole.table()[3:], rtol=1e-9)
    assert_allclose(last.expected_shortfall(), whole.expected_shortfall()[3:], rtol=1e-9)
    assert last.simulated == whole.simulated


def study(case, truth):
    covariates = {name: values for name, values in sample(case).items() if name != "y"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rj.FitWarning)
        options = {"length": case.length, "replications": 2, "statistic": lambda r: {"y": r.y, "states": r.states}}
        return rj.monte_carlo(case.model, truth, **covariates, **options)


@functools.cache
def studied(case):
    return study(case, case.params)


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@estimates
def test_a_replication_equals_a_fit_from_the_same_start(case):
    result = studied(case)
    for i, y in enumerate(result.statistics["y"]):
        fit = rj.fit(case.model, **sample(case) | {"y": y}, start=case.params)
        assert result.converged["model"][i] == fit.converged
        assert_allclose(result.loglikelihood["model"][i], fit.loglikelihood, rtol=1e-9)
        for name, errors in fit.standard_errors.items():
            assert_allclose(
                result.estimates["model"][name][i], basis_of(fit).params[name], rtol=1e-4, atol=1e-5, err_msg=name
            )
            assert_allclose(result.standard_errors["model"][name][i], errors, rtol=1e-3, atol=1e-7, err_msg=name)


@estimates
def test_relabelled_and_reflected_truths_give_the_same_study(case):
    symmetries, before = Symmetries(basis_of(fitted(case)).engine, {}), studied(case)
    assert bool(symmetries.relabellings) == case.has_symmetries
    identity = np.arange(symmetries.engine.regimes)
    for symmetry in (*symmetries.relabellings, *(Labelling(identity, (each,)) for each in symmetries.reflections)):
        after = study(case, symmetry(case.params))
        assert_allclose(after.statistics["y"], before.statistics["y"], rtol=1e-9, atol=1e-12)
        assert_array_equal(symmetry.order[after.statistics["states"].astype(int)], before.statistics["states"])
        assert_allclose(after.accuracy(), before.accuracy())
        for i in range(2):
            expected = symmetry(rows(before.estimates["model"], i))
            for name, value in rows(after.estimates["model"], i).items():
                assert_allclose(value, expected[name], rtol=1e-4, atol=1e-5, err_msg=name)


def spellings(left, right):
    """Ways to say that two functions of the parameters are equal."""
    return [
        lambda p: left(p) - right(p),
        lambda p: 7 * (right(p) - left(p)),
        lambda p: jnp.exp(left(p)) / jnp.exp(right(p)) - 1,
        lambda p: (left(p) + 9) ** 2 - (right(p) + 9) ** 2,
    ]


@estimates
def test_a_fits_hessian_is_the_second_difference_of_its_likelihood(case):
    fit = fitted(case)
    problem = basis_of(fit).problem
    vector = problem.parameterization.pack(basis_of(fit).params, problem.constants, inward=False)
    step = 1e-4 * np.random.default_rng(0).normal(size=len(vector))
    for slot in problem.parameterization.slots:
        if problem.engine.spec.is_discontinuous and slot.name not in problem.engine.spec.transition_names:
            step[slot.span] = 0.0  # it would move a shock across a knot
    if problem.engine.spec.has_kinks:
        pytest.skip("a likelihood with corners has no second derivative at its maximum")
    ends = [fit.model.loglikelihood(problem.params(vector + s * step), **sample(case)) for s in (-1, 0, 1)]
    assert_allclose(step @ information_at(Batch.of([problem]), vector[None])[0] @ step, -np.diff(ends, 2)[0], rtol=1e-3)


@estimates
def test_standard_errors_are_those_of_the_hessian_of_the_public_likelihood(case):
    """The free entries move in a linear subspace of the natural parameters, which the covariance spans."""
    fit = fitted(case)
    parameterization, record = basis_of(fit).parameterization, basis_of(fit).record
    if record.covariance_type != "hessian":
        assert basis_of(fit).engine.spec.is_rough
        pytest.skip("kinks hide the curvature, so the outer product of scores stands in")
    errors = np.nan_to_num(parameterization.flatten(fit.standard_errors))
    units = np.where(errors > 0, errors, 1.0)
    sizes, axes = np.linalg.eigh(np.nan_to_num(record.covariance) / np.outer(units, units))
    span = units[:, None] * axes[:, sizes > 1e-9] * (errors > 0)[:, None]

    def value(steps):
        return fit.model.loglikelihood(
            parameterization.unflatten(parameterization.flatten(basis_of(fit).params) + span @ steps), **sample(case)
        )

    assert span.shape[1] == fit.nparams or record.boundary.any()
    hessian = jax.jit(jax.hessian(value))(np.zeros(span.shape[1]))
    assert_allclose(errors, np.sqrt(np.diag(span @ np.linalg.solve(-hessian, span.T))), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:the likelihood jumps", "ignore:a small sample")
@estimates
def test_spellings_of_a_regular_null_agree(case):
    fit = fitted(case)
    (name, estimate), (label, row) = next(iter(fit.params.items())), next(fit.table().iterrows())
    value = row["estimate"] + 0.3 * row["std_error"]
    pattern = np.where(np.arange(estimate.size) == 0, value, np.nan).reshape(estimate.shape)
    nulls = ({label: value}, {name: pattern}, *spellings(lambda p: p[name].ravel()[0], lambda _: value))
    # The delta method sees each spelling's value over its slope, which for the last two is not the plain gap.
    gap = value - row["estimate"]
    distances = [gap] * 4 + [np.expm1(gap), gap + gap**2 / (2 * (row["estimate"] + 9))]
    for null, distance in zip(nulls, distances, strict=True):
        test = rj.wald(fit, null)
        assert test.distribution == "chi-squared(1)"
        assert_allclose(test.statistic, (distance / row["std_error"]) ** 2, rtol=1e-6)


@estimates
def test_every_spelling_of_a_null_on_an_edge_is_refused(case):
    fit = fitted(case)
    for number, d in enumerate(basis_of(fit).engine.declarations):
        low = np.broadcast_to(d.constraint.limits(d.shape)[0], d.shape).ravel()
        usable = np.flatnonzero(np.isfinite(low) & (fit.standard_errors[d.name].ravel() > 0))
        if len(usable) and d.name != "coef_variance":
            entry = usable[-1]
            nulls = spellings(lambda p, d=d, i=entry: p[d.name].ravel()[i], lambda _, edge=low[entry]: edge)[::2]
            # Each takes seconds under a variance recursion, whose many parameters share them out.
            for null in [nulls[number % 2]] if basis_of(fit).engine.spec.recursive else nulls:
                with pytest.raises(ValueError, match="edge of its range"):
                    rj.wald(fit, null)


@estimates
def test_every_spelling_of_a_null_without_regimes_is_refused(case):
    def side(regime):
        if case.name == "free-form":
            return lambda p: jnp.array([p["level"][regime], p["spread"][regime]])
        if case.name == "own-system":
            return lambda p: jnp.array([p[name][regime] for name in ("push", "memory", "error")])
        if case.name == "crossing-system":
            return lambda p: p["push"][regime]
        if case.name == "own-density":
            return lambda p: jnp.array([p["centre"][regime], p["spread"][regime]])
        if case.name == "system":  # only the second series loses a regime
            return lambda p: jnp.array([p["intercept"][regime, 1], p["sigma"][regime, 1]])
        if case.name == "independent":
            return lambda p: p["sigma"][regime]
        if case.name == "multifractal":
            return lambda p: regime * (p["multiplier"] - 1)
        if case.name == "breaks":
            return lambda p: regime * jnp.array([1 - p["p00"], p["p11"]])
        if case.name == "breaks-constant-variance":
            return lambda p: regime * p["coef_variance"]
        return lambda p: jnp.concatenate(
            [p[d.name][regime].ravel() for d in basis_of(fitted(case)).engine.labels.switching]
        )

    # Equal loadings are also where rising ones end.
    reason = "edge of its range" if case.name in ("breaks", "rising-panel", "multifractal") else "fewer regimes"
    for null in spellings(side(0), side(1)):
        with pytest.raises(ValueError, match=reason):
            rj.wald(fitted(case), null)
