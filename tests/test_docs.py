"""The manual: its examples run, its links lead somewhere, and its reference is whole."""

import pathlib
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose

import regimejax as rj

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.M | re.S)


def assert_agrees_with_the_library(names):
    """Adam and BFGS reach a fit's estimates, and BlackJAX's draws have our posterior's means and deviations."""
    from numpyro import distributions

    priors = {"intercept": distributions.Normal(0, 2), "sigma": distributions.LogNormal(0, 1)}
    priors["transition"] = distributions.Dirichlet(np.ones(2))
    posterior = rj.sample_posterior(names["model"], names["y"], priors=priors, chains=2)
    for name, estimate in rj.fit(names["model"], names["y"]).params.items():
        assert_allclose([names["by_adam"][name], names["by_bfgs"][name]], [estimate] * 2, atol=1e-4)
        ours, theirs = posterior.samples[name], np.asarray(names["by_nuts"][name])[None]
        for moment in (lambda draws: draws, lambda draws, centre=estimate: (draws - centre) ** 2):
            errors = [array_stats.mcse(moment(each), chain_axis=0, draw_axis=1) for each in (ours, theirs)]
            assert (np.abs(moment(ours).mean((0, 1)) - moment(theirs).mean((0, 1))) < 4 * np.hypot(*errors)).all(), name


@pytest.mark.filterwarnings("ignore:on a boundary", "ignore:a small sample", "ignore:.* left out of the averages")
@pytest.mark.filterwarnings("ignore:another optimum is only", "ignore:short segments.*not affected")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.slow_except("forecasting.md")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    plt.close("all")
    assert all(value.converged for value in namespace.values() if isinstance(value, rj.Fit))
    if page.name == "jax.md":
        assert_agrees_with_the_library(namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), flags=re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    public = {
        *rj.__all__,
        *(f"{module}.{name}" for module in ("parts", "filters") for name in getattr(rj, module).__all__),
    }
    assert public - set(re.findall(r"^::: regimejax\.(.*)", text, flags=re.M)) == {"parts", "filters"}
