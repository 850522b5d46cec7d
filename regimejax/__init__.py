"""Regime-switching econometric models in JAX."""

from regimejax import _setup  # noqa: F401
from regimejax._warnings import FitWarning
from regimejax.data.bundled import gdp_growth
from regimejax.data.reading import read_table
from regimejax.estimation.local import maximize
from regimejax.models.base import Model
from regimejax.models.breaks import MarkovBreaks
from regimejax.models.custom import Parameter
from regimejax.models.observations.custom import CustomObservation
from regimejax.models.observations.panel import FactorPanel
from regimejax.models.observations.regression import Regression
from regimejax.models.observations.var import VAR
from regimejax.models.observations.volatility import ARCH, GARCH
from regimejax.models.regime import RegimeModel
from regimejax.models.system import ShockDrivenSystem
from regimejax.models.transitions.custom import CustomTransition
from regimejax.models.transitions.latent import LatentFactor
from regimejax.models.transitions.markov import ChangePoint, Markov
from regimejax.models.transitions.shock import ShockDriven
from regimejax.models.transitions.time_varying import TimeVarying
from regimejax.results.fit import Fit
from regimejax.results.fitting import evaluate, fit
from regimejax.results.forecast import Forecast
from regimejax.results.loading import load
from regimejax.results.posterior import Posterior
from regimejax.results.sampling import numpyro_model, sample_posterior
from regimejax.results.summary import table
from regimejax.studies.backtest import backtest
from regimejax.studies.bootstrap import bootstrap
from regimejax.studies.comparison import compare, vuong
from regimejax.studies.monte_carlo import monte_carlo
from regimejax.studies.ratio import likelihood_ratio
from regimejax.studies.wald import wald

__all__ = [
    "ARCH",
    "GARCH",
    "VAR",
    "ChangePoint",
    "CustomObservation",
    "CustomTransition",
    "FactorPanel",
    "Fit",
    "FitWarning",
    "Forecast",
    "LatentFactor",
    "Markov",
    "MarkovBreaks",
    "Model",
    "Parameter",
    "Posterior",
    "RegimeModel",
    "Regression",
    "ShockDriven",
    "ShockDrivenSystem",
    "TimeVarying",
    "backtest",
    "bootstrap",
    "compare",
    "evaluate",
    "fit",
    "gdp_growth",
    "likelihood_ratio",
    "load",
    "maximize",
    "monte_carlo",
    "numpyro_model",
    "read_table",
    "sample_posterior",
    "table",
    "vuong",
    "wald",
]
