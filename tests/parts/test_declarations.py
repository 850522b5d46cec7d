"""Users declare parameters as our own parts do, and their fits do not depend on the data's units."""

import ast
import pathlib
import re

import jax
import numpy as np
import pytest
from cases import MATRIX
from numpy.testing import assert_allclose

import regimejax as rj
from regimejax import parts

ROOT = pathlib.Path(__file__).parents[2]


def manuals_gamma():
    text, namespace = (ROOT / "docs" / "writing-a-model.md").read_text(), dict(globals())
    exec(re.search(r"^```python\n(class Gamma.*?)^```", text, flags=re.M | re.S)[1], namespace)
    return namespace["Gamma"]()


def log_gamma(params, regime, y, x):
    shape = params["shape"][regime]
    return jax.scipy.stats.gamma.logpdf(y, shape, scale=params["mean"][regime] / shape)


def draw_gamma(params, regime, key, x):
    return jax.random.gamma(key, params["shape"][regime]) * params["mean"][regime] / params["shape"][regime]


def from_functions():
    mean = rj.Parameter("mean", [0.5, 2.0], "positive", unit=lambda data: data.y_mean[0])
    return rj.CustomDensity(log_gamma, draw_gamma, [mean, rj.Parameter("shape", [2.0, 2.0], "positive")])


@pytest.mark.parametrize("part", [manuals_gamma, pytest.param(from_functions, marks=pytest.mark.slow)])
def test_a_gamma_part_gives_the_same_fit_in_any_units(part):
    model, truth = rj.RegimeModel(part(), rj.Markov(2)), {"mean": [1.0, 4.0], "shape": [3.0, 6.0], "transition": MATRIX}
    y = np.array(model.simulate(truth, jax.random.key(0), 512).y)
    fit = rj.fit(model, y)
    assert all((np.abs(fit.params[name] - truth[name]) < 4 * fit.standard_errors[name]).all() for name in truth)
    for factor in (1e-6, 1e6):
        other, units = rj.fit(model, factor * y), np.where(fit.table().index.str.startswith("mean"), factor, 1.0)
        assert_allclose(other.loglikelihood + 512 * np.log(factor), fit.loglikelihood, atol=1e-7)
        assert_allclose(other.table().iloc[:, :4] / units[:, None], fit.table().iloc[:, :4], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_a_parameter_that_lacks_its_unit_is_named():
    own = [rj.Parameter("mean", [0.5, 2.0], "positive"), rj.Parameter("shape", [2.0, 2.0], "positive")]
    model = rj.RegimeModel(rj.CustomDensity(log_gamma, draw_gamma, own), rj.Markov(2))
    y = np.array(
        model.simulate({"mean": [1.0, 4.0], "shape": [3.0, 6.0], "transition": MATRIX}, jax.random.key(0), 256).y
    )
    for factor in (1e-6, 1.0, 1e6):
        assert ("far_from_start" in [each.code for each in rj.fit(model, factor * y).warnings]) == (factor != 1)


def test_our_parts_declare_their_parameters_with_public_names_alone():
    """Beside those, they import only aliases of types, and a shorthand for setting `meanings`."""
    folder, imported = ROOT / "regimejax" / "models", set()
    for path in (*folder.glob("*/**/*.py"), folder / "errors.py", folder / "breaks.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("regimejax.parameters"):
                imported |= {each.name for each in node.names}
    assert imported - set(parts.__all__) == {"Axis", "Constraint", "Named", "Params", "meaning", "NO_ACTIVATION"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parts.Declaration("a", (2,), (), lambda *_: 1.0), "tuples of one length"),
        (lambda: parts.Declaration("a", (2,), ("regimes",), lambda *_: 1.0), "each axis is one of"),
        (lambda: parts.Declaration("a", (), (), 1.0), "use Parameter"),
        (lambda: rj.Parameter("a", 0.5, "probability", unit=lambda data: 1.0), "'real' or 'positive'"),
    ],
)
def test_a_bad_declaration_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
