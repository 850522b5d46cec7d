"""Pictures. Matplotlib is imported when the first one is drawn."""

from regimejax.results.plots.canvas import column_of, finish
from regimejax.results.plots.charts import breaches, breaks, diagnostics, fan, hazard, profile, responses, switching
from regimejax.results.plots.dependence import correlations
from regimejax.results.plots.overview import Picture, regimes
from regimejax.results.plots.style import paper_style

__all__ = [
    "Picture",
    "breaches",
    "breaks",
    "column_of",
    "correlations",
    "diagnostics",
    "fan",
    "finish",
    "hazard",
    "paper_style",
    "profile",
    "regimes",
    "responses",
    "switching",
]
