"""Regime-switching econometric models in JAX."""

from regimejax import _setup, filters, parts  # noqa: F401
from regimejax._warnings import FitWarning
from regimejax.data.bundled import gdp_growth
from regimejax.data.reading import read_table
from regimejax.estimation.maximize import maximize
from regimejax.hypotheses.breaks import break_tests
from regimejax.hypotheses.comparison import compare, vuong
from regimejax.hypotheses.scores import dating_scores
from regimejax.hypotheses.switching import switching_test
from regimejax.hypotheses.wald import wald
from regimejax.models.base import Model
from regimejax.models.breaks import MarkovBreaks
from regimejax.models.multifractal import Multifractal
from regimejax.models.observations.correlations import Correlations
from regimejax.models.observations.counts import Bernoulli, NegativeBinomial, Poisson
from regimejax.models.observations.custom import CustomDensity, CustomObservation
from regimejax.models.observations.panel import FactorPanel
from regimejax.models.observations.regression import Regression
from regimejax.models.observations.systems.custom import StateSpace
from regimejax.models.observations.systems.drifting import DriftingRegression
from regimejax.models.observations.systems.factor import DynamicFactor
from regimejax.models.observations.systems.trend_cycle import TrendCycle
from regimejax.models.observations.var import VAR
from regimejax.models.regime import RegimeModel
from regimejax.models.system.model import ShockDrivenSystem
from regimejax.models.transitions.custom import CustomTransition
from regimejax.models.transitions.durations import DurationDependent, SemiMarkov
from regimejax.models.transitions.independent import Independent
from regimejax.models.transitions.latent import LatentFactor
from regimejax.models.transitions.markov import ChangePoint, Markov
from regimejax.models.transitions.shock import ShockDriven
from regimejax.models.transitions.time_varying import TimeVarying
from regimejax.models.volatility import ARCH, EGARCH, GARCH, GJR, TGARCH
from regimejax.parts.parameter import Parameter
from regimejax.results.fit import Fit
from regimejax.results.forecast import Forecast
from regimejax.results.loading import load
from regimejax.results.plots import paper_style
from regimejax.results.posterior import Posterior
from regimejax.results.turning_points import turning_points
from regimejax.workflows.backtest import backtest
from regimejax.workflows.fitting import evaluate, fit
from regimejax.workflows.fitting_many import fit_many
from regimejax.workflows.parameterizing import parameterization
from regimejax.workflows.sampling import numpyro_model, sample_posterior
from regimejax.workflows.selection import select
from regimejax.workflows.studies.bootstrap import bootstrap
from regimejax.workflows.studies.monte_carlo import monte_carlo
from regimejax.workflows.studies.ratio import likelihood_ratio
from regimejax.workflows.tabulating import table

__all__ = [
    "ARCH",
    "EGARCH",
    "GARCH",
    "GJR",
    "TGARCH",
    "VAR",
    "Bernoulli",
    "ChangePoint",
    "Correlations",
    "CustomDensity",
    "CustomObservation",
    "CustomTransition",
    "DriftingRegression",
    "DurationDependent",
    "DynamicFactor",
    "FactorPanel",
    "Fit",
    "FitWarning",
    "Forecast",
    "Independent",
    "LatentFactor",
    "Markov",
    "MarkovBreaks",
    "Model",
    "Multifractal",
    "NegativeBinomial",
    "Parameter",
    "Poisson",
    "Posterior",
    "RegimeModel",
    "Regression",
    "SemiMarkov",
    "ShockDriven",
    "ShockDrivenSystem",
    "StateSpace",
    "TimeVarying",
    "TrendCycle",
    "backtest",
    "bootstrap",
    "break_tests",
    "compare",
    "dating_scores",
    "evaluate",
    "filters",
    "fit",
    "fit_many",
    "gdp_growth",
    "likelihood_ratio",
    "load",
    "maximize",
    "monte_carlo",
    "numpyro_model",
    "paper_style",
    "parameterization",
    "parts",
    "read_table",
    "sample_posterior",
    "select",
    "switching_test",
    "table",
    "turning_points",
    "vuong",
    "wald",
]
