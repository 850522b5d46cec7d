"""From the regimes that a user knows to those that each row may be in."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from regimejax.data.calendar.written import label
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.results.labels import Columns, chain_labels, regime_labels


def _numbers(values: Shaped[np.ndarray, " T"], names: Sequence[Any], index: pd.Index) -> Int[np.ndarray, " T"]:
    """Each row's regime, given by its number or its name, or -1."""
    codes, given = pd.factorize(values)
    places = {number: number for number in range(len(names))} | {name: n for n, name in enumerate(names)}
    if unknown := [code for code, value in enumerate(given) if value not in places]:
        raise ValueError(
            f"known is {given[unknown[0]]!r} at {label(index[int(np.argmax(codes == unknown[0]))])}, but the regimes "
            f"are {list(names)}; give one of those or its number, or NaN where the regime is not known"
        )
    return np.array([*(places[value] for value in given), -1])[codes]


def with_possible(engine: Engine, sample: Sample) -> Sample:
    """The sample with its `known` in the form that filters take."""
    if sample.known is None:
        return sample
    if not engine.spec.takes_known or engine.spec.regimes_share_parameters:
        raise ValueError(
            "known= needs regimes that have parameters of their own, which breaks and the multifractal's levels do "
            "not; leave it out, or date your breaks with ChangePoint"
        )
    columns, possible = Columns.of(sample), np.ones((sample.data.length, engine.regimes), bool)
    chains = chain_labels(engine, columns)
    for name, values in sample.known.items():
        if name in chains:
            names, own = chains[name], engine.spec.membership[list(chains).index(name)].argmax(1)
        elif len(sample.known) == 1 and (name is None or not chains):
            names, own = regime_labels(engine, columns), np.arange(engine.regimes)
        else:
            expected = f"columns among the chains {list(chains)}" if chains else "one column"
            raise ValueError(f"known has the columns {list(sample.known)}, but this model takes {expected}")
        numbers = _numbers(values, names, sample.index)[:, None]
        possible &= (numbers < 0) | (numbers == own)
    return dataclasses.replace(
        sample, data=sample.data._replace(possible=None if possible.all() else possible), known=None
    )
