"""How pictures look. What a user's Matplotlib style sets is followed, and our own choices fill in the rest."""

import math
import numbers
from typing import Any

from regimejax.parts.checks import flag

# Okabe and Ito's colours, which the colour-blind can tell apart. Dashes and hatches do that for them in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#F0E442")
_GREYS = ("#000000", "#444444", "#707070", "#222222")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))
_HATCHES = (None, "//////", "......", "\\\\\\\\\\\\", "xxxx", "----")


def setting(name: str) -> Any:
    import matplotlib

    settings: Any = matplotlib.rcParams
    return settings[name]


def is_set(name: str) -> bool:
    """Whether the user's style differs from Matplotlib's own in this."""
    import matplotlib

    defaults: Any = matplotlib.rcParamsDefault
    return bool(setting(name) != defaults[name])


def ink() -> Any:
    """The colour of data and of guides."""
    return setting("text.color") if is_set("text.color") else "#222222"


def colour(number: int) -> Any:
    own = setting("axes.prop_cycle").by_key().get("color", [ink()]) if is_set("axes.prop_cycle") else _COLOURS
    return own[number % len(own)]


def weight(points: float) -> float:
    """A line's width, from what it is in Matplotlib's own style."""
    return float(points * setting("lines.linewidth") / 1.5)


def line(number: int, points: float = 1.5) -> dict[str, Any]:
    """The look of one line among several."""
    dashes = setting("axes.prop_cycle").by_key().get("linestyle", _DASHES)
    return {"color": colour(number), "linestyle": dashes[number % len(dashes)], "linewidth": weight(points)}


def area(tint: Any, opacity: float, pattern: int = 0) -> dict[str, Any]:
    """The look of a band or a shaded spell. Those that may meet take different patterns."""
    from matplotlib.colors import to_rgba

    hatch = _HATCHES[pattern % len(_HATCHES)]
    face = to_rgba(tint, opacity if hatch is None else opacity / 4)
    return {"facecolor": face, "edgecolor": to_rgba(tint, 0.45), "hatch": hatch, "linewidth": 0}


def paper_style(width: float = 3.3, *, grey: bool = False) -> dict[str, Any]:
    """Matplotlib settings for a figure in a paper, to be given to `plt.rc_context` or `plt.style.use`.

    The text is 8 points at its printed size, and a PDF embeds TrueType fonts, as most journals ask.

    Args:
        width: The figure's width in inches. The default suits one of two columns, and 6.5 a whole page.
        grey: Whether to draw in greys only.
    """
    from matplotlib.rcsetup import cycler

    if (
        isinstance(width, bool)
        or not isinstance(width, numbers.Real)
        or not (math.isfinite(width) and 2 <= width <= 50)
    ):
        raise ValueError(f"width must be a number of inches from 2 to 50, such as 3.3 for one column, not {width!r}")
    return {
        "figure.figsize": (float(width), 0.7 * float(width)),
        "font.size": 8,
        "axes.titlesize": "medium",
        "axes.linewidth": 0.6,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.prop_cycle": cycler(color=_GREYS if flag(grey, "grey") else _COLOURS),
        "image.cmap": "Greys" if grey else "RdBu_r",
        "lines.linewidth": 1.1,
        "lines.markersize": 4,
        "hatch.linewidth": 0.4,
        "xtick.labelsize": "small",
        "ytick.labelsize": "small",
        "pdf.fonttype": 42,
        "ps.fonttype": 42,
        "savefig.dpi": 300,
    }
