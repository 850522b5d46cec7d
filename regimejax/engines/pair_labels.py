"""The symmetries of an observation joined to a transition: those that both parts vouch for."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from regimejax.engines.chains import ByChain
from regimejax.engines.joined import Joined
from regimejax.engines.labels import Key, Labels, Order, count_distinct
from regimejax.numerics.chains import orders_by_chain
from regimejax.parameters.declaration import Params
from regimejax.parameters.ranges import Rising
from regimejax.parts.capabilities.common import Symmetry
from regimejax.parts.capabilities.observation import Exchangeable, Normalised, Reflection, SignFree
from regimejax.parts.capabilities.transition import Relabelling


class PairLabels(Labels):
    def __init__(self, pair: Joined) -> None:
        super().__init__(pair.regimes, pair.switching)
        self._pair, self._matrix = pair, pair.transition_traits.matrix
        self.orderable = (*pair.switching, *(d for d in pair.declarations if d.name == self._matrix))

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        observation = self._pair.observation
        return np.asarray(observation.volatilities(params)) if isinstance(observation, Exchangeable) else None

    def key_values(self, params: Params, key: Key) -> Float[np.ndarray, "own chains"]:
        if key.name == self._matrix:
            return np.diag(params[key.name])[:, None]
        return super().key_values(params, key)

    def preferred_order(self, params: Params, key: Key | None) -> Order | None:
        if (volatilities := self.volatilities(params)) is None:
            return None
        # Ties in volatility fall to the intercept, and then to whatever else switches.
        others = [params[d.name].reshape(self.regimes, -1) for d in self.switching]
        keys = [volatilities, *(column for values in others for column in values.T)]
        if key is not None:
            keys.insert(0, self.key_values(params, key)[:, 0])
        return np.lexsort(keys[::-1])

    def _swapped(self, order: Order, params: Params) -> Params:
        return params | {d.name: params[d.name][order] for d in self.switching}

    def relabelling(self, order: Order) -> Symmetry | None:
        pair = self._pair
        if not (self.switching and isinstance(pair.observation, Exchangeable)):
            return None
        if any(d.network for d in pair.own):  # whose outputs may each belong to a regime
            return None
        if any(isinstance(d.constraint, Rising) and not d.constraint.shared for d in self.switching):
            return None
        if not isinstance(pair.transition, Relabelling) or (moved := pair.transition.relabelling(order)) is None:
            return None

        def relabel(params: Params) -> Params:
            params = self._swapped(order, params) | moved({name: params[name] for name in pair.transition_names})
            return pair.observation.normalised(params) if isinstance(pair.observation, Normalised) else params

        return relabel

    def reflections(self, fixed: Params) -> list[Reflection]:
        """A shock that moves the regimes can change sign only in all of them, and with the transition's response."""
        pair, partners = self._pair, self._pair.transition_traits.signed_by_shock
        if not isinstance(pair.observation, SignFree) or (pair.endogenous and not partners):
            return []
        responds = any(not np.all(fixed.get(name, np.nan) == 0) for name in partners)
        found = pair.observation.reflections(self.regimes, together=responds)
        if responds:
            return [dataclasses.replace(each, partners=(*each.partners, *partners)) for each in found]
        tied = {d.name for d in self.switching if np.any(d.shared)}
        if any(each.name in tied for each in found):
            return pair.observation.reflections(self.regimes, together=True)
        return found

    def distinct_regimes(self, params: Params) -> int:
        if not self.switching:
            return self.regimes
        if isinstance(observation := self._pair.observation, SignFree):
            params = observation.without_signs(params)
        return self._distinct(params)

    def _distinct(self, params: Params) -> int:
        return count_distinct([params[d.name] for d in self.switching])


class ChainLabels(PairLabels):
    """Each chain's regimes are ordered apart from the others'."""

    def __init__(self, pair: Joined, by_chain: ByChain) -> None:
        super().__init__(pair)
        self._by_chain, self._chains = by_chain, pair.transition_traits.chains

    def preferred_order(self, params: Params, key: Key | None) -> Order | None:
        if (volatilities := self.volatilities(params)) is None:
            return None
        orders = []
        for place, chain in enumerate(self._chains):
            own = (column for name in chain.moves for column in params[name].reshape(chain.regimes, -1).T)
            keys = [self._by_chain.means(place, volatilities), *own]
            if key is not None and key.name in chain.moves:
                keys.insert(0, self.key_values(params, key)[:, 0])
            orders.append(np.arange(chain.regimes) if chain.consecutive else np.lexsort(keys[::-1]))
        return self._by_chain.joint_order(orders)

    def orders(self) -> Iterable[Order]:
        return self._by_chain.orders()

    def _by_chains(self, order: Order) -> list[Order] | None:
        return orders_by_chain(order, [chain.regimes for chain in self._chains])

    def _swapped(self, order: Order, params: Params) -> Params:
        return self._by_chain.permuted(self._by_chains(order) or [], params)

    def relabelling(self, order: Order) -> Symmetry | None:
        return None if self._by_chains(order) is None else super().relabelling(order)

    def reflections(self, fixed: Params) -> list[Reflection]:
        """A parameter's rows are not the joint regimes, so a sign can change only in all of them."""
        observation = self._pair.observation
        return observation.reflections(1, together=True) if isinstance(observation, SignFree) else []

    def _distinct(self, params: Params) -> int:
        return super()._distinct(self._by_chain.expanded(params))


def labels_of(pair: Joined) -> PairLabels:
    return PairLabels(pair) if pair.by_chain is None else ChainLabels(pair, pair.by_chain)
