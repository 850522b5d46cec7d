"""Pictures follow the user's style, fit one column, and do not rely on colour."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import BY_NAME, MATRIX
from matplotlib.colors import to_hex
from matplotlib.text import Text

import regimejax as rj

pytestmark = pytest.mark.filterwarnings("ignore::regimejax.FitWarning")

MARKOV = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {"intercept": [0.8, 0.7], "sigma": [0.4, 1.1], "transition": MATRIX}


def growth():
    return rj.evaluate(MARKOV, PARAMS, rj.gdp_growth())


def of_case(name):
    case = BY_NAME[name]
    return rj.evaluate(case.model, case.params, **case.draw(128))


KINDS = {
    "regimes": lambda: growth().plot(overlay=rj.gdp_growth() < 0, turns=True),
    "fan": lambda: growth().forecast(8).plot(),
    "diagnostics": lambda: growth().plot_diagnostics(),
    "hazard": lambda: of_case("duration").plot_hazard(),
    "responses": lambda: of_case("outlier-var").plot_responses(6),
    "correlations": lambda: of_case("outlier-var").plot_correlations(),
    "dates": lambda: rj.break_tests(rj.gdp_growth().abs(), robust=False, max_breaks=1).plot(),
    "backtest": lambda: rj.backtest(MARKOV, rj.gdp_growth(), train=180, window="fixed").plot(),
}


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.mark.slow_except("regimes")
@pytest.mark.parametrize("kind", KINDS)
def test_at_one_column_all_is_grey_legible_and_inside(kind):
    with plt.rc_context(rj.paper_style(grey=True)):
        figure = KINDS[kind]()
        figure.canvas.draw()
        pixels, box = np.asarray(figure.canvas.buffer_rgba(), int), figure.get_tightbbox()
    assert figure.get_figwidth() == 3.3
    assert np.ptp(pixels[..., :3], axis=2).max() <= 1
    assert min(box.x0, box.y0, 3.3 - box.x1, figure.get_figheight() - box.y1) > -0.01
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 6
    for axes in (each for each in figure.axes if not each.images):
        low, high = axes.get_xlim()
        labels = [each for each in axes.get_xticklabels() if each.get_text() and low <= each.get_position()[0] <= high]
        assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.pairwise(labels))


def test_regimes_differ_in_more_than_colour():
    params = {"intercept": [0.8, 1.8, -1.0], "sigma": [0.4, 0.5, 0.8], "transition": 0.85 * np.eye(3) + 0.05}
    series, chances = rj.evaluate(rj.RegimeModel(rj.Regression(), rj.Markov(3)), params, rj.gdp_growth()).plot().axes
    assert len({each.get_hatch() for each in series.collections}) == 2
    assert len({str(each._unscaled_dash_pattern) for each in chances.lines}) == 3


def test_a_users_style_is_followed(tmp_path):
    style = {"axes.prop_cycle": plt.cycler(color=["#112233", "#aa0000"]), "text.color": "#00aa00", "font.size": 15}
    with plt.rc_context(style | {"figure.figsize": (5, 3), "lines.linewidth": 3, "savefig.dpi": 50}):
        figure = growth().plot(tmp_path / "a.png")
        growth().plot(tmp_path / "a.svg")
        growth().plot(tmp_path / "a.pdf")
    series, chances = figure.axes
    assert [to_hex(each.lines[0].get_color()) for each in (series, chances)] == ["#00aa00", "#aa0000"]
    assert chances.lines[0].get_linewidth() == pytest.approx(2 * growth().plot().axes[1].lines[0].get_linewidth())
    assert chances.get_legend().get_texts()[0].get_fontsize() > 12
    assert plt.imread(tmp_path / "a.png").shape[1] == 250
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "#aa0000" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("width", [85, 0, "column", float("nan")])
def test_a_width_that_is_not_in_inches_is_refused(width):
    with pytest.raises(ValueError, match="inches"):
        rj.paper_style(width)
