"""The symbols that papers use for our parameters."""

from collections.abc import Iterable

from regimejax.results.tables.cells import Phrase, Symbol

# ruff: noqa: RUF001
# Each has its letters in order of preference. Where two parameters of a table want one letter, the earlier gets it.
_KNOWN = {
    "intercept": ("μ", "intercept"),
    "omega": ("ω", "variance equation's constant"),
    "alpha": ("α", "ARCH coefficient"),
    "beta": ("β", "GARCH coefficient"),
    "gamma": ("γ", "asymmetry coefficient"),
    "coef": ("βθ", "slope"),
    "ar": ("φ", "autoregressive coefficient"),
    "sigma": ("σ", "standard deviation"),
    "covariance": ("Σ", "covariance"),
    "correlation": ("R", "correlation"),
    "df": ("ν", "degrees of freedom"),
    "skew": ("ξ", "skewness parameter"),
    "shape": ("κ", "shape parameter"),
    "dispersion": ("δd", "dispersion"),
    "transition": ("p", "transition probability"),
    "p00": ("p", "transition probability"),
    "p11": ("p", "transition probability"),
    "transition_intercept": ("a", "transition logit's intercept"),
    "transition_coef": ("b", "transition logit's slope"),
    "persistence": ("αψ", "latent factor's persistence"),
    "threshold": ("τ", "threshold"),
    "threshold_coef": ("ζ", "threshold's slope"),
    "rho": ("ρ", "correlation of the shock with the latent variable"),
    "rho_intercept": ("c", "intercept of that correlation's index"),
    "rho_coef": ("d", "slope of that correlation's index"),
    "latent_intercept": ("au", "latent variable's intercept"),
    "latent_coef": ("bv", "latent variable's slope"),
    "stay_intercept": ("au", "intercept of the logit of staying"),
    "stay_slope": ("bv", "slope of that logit in the spell's age"),
    "exits": ("q", "probability of the next regime"),
    "loading": ("λ", "loading"),
    "lag_loading": ("Λ", "loading on a lag"),
    "factor_ar": ("φΦ", "factor's autoregressive coefficient"),
    "cycle_ar": ("φΦ", "cycle's autoregressive coefficient"),
    "error_ar": ("ψΨ", "error's autoregressive coefficient"),
    "drift": ("ηw", "standard deviation of a coefficient's step"),
    "rebound": ("δr", "rebound"),
    "outlier_size": ("s", "outlier's scale"),
    "error_outlier_size": ("S", "outlier's scale in a series' own error"),
    "outlier_decay": ("ϱ", "rate at which that scale decays"),
    "multiplier": ("m", "high value of a volatility component"),
    "fastest": ("γ", "fastest component's probability of a new draw"),
    "spacing": ("b", "ratio of neighbouring components' frequencies"),
    "coef_mean": ("βθ", "mean of a new coefficient"),
    "coef_variance": ("V", "relative variance of a new coefficient"),
}
_OWN_SUBSCRIPTS = {"p00": ("00",), "p11": ("11",)}
_CHAIN = "_transition"


def _kind(name: str) -> tuple[str, tuple[str, ...]]:
    """Its entry among the known names, and subscripts that the name itself implies."""
    if name.endswith(_CHAIN):
        return "transition", (name.removesuffix(_CHAIN),)
    return name, _OWN_SUBSCRIPTS.get(name, ())


class Notation:
    """A letter for each of a table's parameters that has one. The others keep their names."""

    def __init__(self, names: Iterable[str]) -> None:
        kinds = {_kind(name)[0] for name in names}
        self._meanings: dict[str, str] = {}
        self._letters: dict[str, str] = {}
        for kind, (letters, meaning) in _KNOWN.items():
            free = [letter for letter in letters if self._meanings.get(letter, meaning) == meaning]
            if kind in kinds and free:
                self._letters[kind], self._meanings[free[0]] = free[0], meaning

    def label(self, name: str, subscripts: tuple[str, ...]) -> Phrase:
        kind, own = _kind(name)
        if kind in self._letters:
            return (Symbol(self._letters[kind], own + subscripts),)
        return (f"{name} ({', '.join(subscripts)})" if subscripts else name,)

    def key(self, labels: Iterable[Phrase]) -> list[Phrase]:
        """A sentence that says what the letters in these labels stand for, if they have any."""
        used = dict.fromkeys(piece.letter for label in labels for piece in label if isinstance(piece, Symbol))
        words: list[str | Symbol] = []
        for letter in used:
            words += ["; "] * bool(words) + [Symbol(letter), f": {self._meanings[letter]}"]
        return [(*words, ".")] if words else []
