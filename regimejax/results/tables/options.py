"""What a user can choose about a journal table."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

from regimejax.parts.checks import flag, one_of, probability, whole_number
from regimejax.results.tables.cells import Grid, Journal, Markup, Phrase

STATISTICS = ("durations", "loglikelihood", "aic", "bic", "nobs")
_MORE_STATISTICS = ("shares", "nparams")
_USUAL_SIZES = (0.1, 0.05, 0.01)


def _texts(value: Any, name: str) -> tuple[str, ...]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, Collection) or not all(isinstance(each, str) for each in items):
        raise TypeError(f"{name} must be a text or a list of them, not {value!r:.60}")
    return tuple(items)


@dataclasses.dataclass
class Options:
    """`Summary.to_latex` says what each means."""

    digits: int = 3
    stars: bool | Sequence[float] = False
    rows: Sequence[str] | None = None
    rename: Mapping[str, str] = dataclasses.field(default_factory=dict)
    regimes: Literal["auto", "columns", "panels"] = "auto"
    statistics: Sequence[str] = STATISTICS
    caption: str | None = None
    label: str | None = None
    notes: Sequence[str] = ()
    escape: bool = True

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        names = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in given if name not in names]:
            raise TypeError(f"a journal table has no option {unknown[0]!r}; it has {', '.join(names)}")
        return cls(**given)

    def __post_init__(self) -> None:
        self.digits, self.escape = whole_number(self.digits, "digits", 0, 15), flag(self.escape, "escape")
        self.regimes = one_of(self.regimes, "regimes", "auto", "columns", "panels")
        if not isinstance(self.rename, Mapping) or not all(isinstance(each, str) for each in self.rename.values()):
            raise TypeError("rename must be a dict from names to their new texts, such as {'sigma': 'Volatility'}")
        if isinstance(self.rows, Mapping):
            raise TypeError("rows must be a list of names; give their new texts as rename={name: text}")
        self.rows = None if self.rows is None else _texts(self.rows, "rows")
        if self.rows == ():
            raise ValueError("rows is empty; name at least one, or leave it out to show all")
        self.notes, self.statistics = _texts(self.notes, "notes"), _texts(self.statistics, "statistics")
        for name in self.statistics:
            one_of(name, "each of statistics", *STATISTICS, *_MORE_STATISTICS)
        if not (self.caption is None or isinstance(self.caption, str)):
            raise TypeError(f"caption must be a text, not {self.caption!r:.60}")
        if self.label is not None and not (isinstance(self.label, str) and re.fullmatch(r"[\w:./+-]+", self.label)):
            raise ValueError(
                f"label must hold only letters, digits and : . / + - _, as 'tab:gdp' does, not {self.label!r}"
            )
        if not isinstance(self.stars, Collection):
            self.stars = _USUAL_SIZES if flag(self.stars, "stars") else ()
        self.sizes = sorted({probability(each, "each of stars") for each in self.stars}, reverse=True)
        self._renamable: dict[str, None] = {}

    def _own(self, text: str) -> str:
        return text if self.escape else Markup(text)

    def renamed(self, *names: Any) -> str | None:
        """The user's text for the first of these names that has one."""
        self._renamable |= dict.fromkeys(map(str, names))
        texts = {str(name): text for name, text in self.rename.items()}
        return next((self._own(texts[name]) for name in map(str, names) if name in texts), None)

    def titled(self, name: Any, usual: str | None = None) -> Phrase:
        own = self.renamed(name) if usual is None else self.renamed(name, usual)
        return ((str(name) if usual is None else usual) if own is None else own,)

    def chosen(self, names: Sequence[Collection[str]]) -> list[int]:
        """The positions of the rows to show, in order. Each row answers to several names."""
        if self.rows is None:
            return list(range(len(names)))
        return list(dict.fromkeys(n for wanted in self.rows for n, own in enumerate(names) if wanted in own))

    def require_rows(self, names: Sequence[Collection[str]]) -> None:
        known = dict.fromkeys(name for own in names for name in own)
        if unknown := [name for name in self.rows or () if name not in known]:
            raise ValueError(f"rows names {unknown}, which the table does not have; it has {list(known)[:40]}")

    def count_stars(self, p_value: float) -> int:
        return sum(p_value < size for size in self.sizes)

    def star_key(self) -> str:
        return ", ".join(f"{'*' * n} p < {size:g}" for n, size in enumerate(self.sizes, 1))

    def finished(self, grids: Sequence[Grid], notes: Sequence[Phrase]) -> Journal:
        if unknown := [name for name in self.rename if str(name) not in self._renamable]:
            raise ValueError(
                f"rename names {unknown}, which the table does not have; it has {list(self._renamable)[:60]}"
            )
        caption = None if self.caption is None else self._own(self.caption)
        return Journal(grids, [*((self._own(note),) for note in self.notes), *notes], caption, self.label)
