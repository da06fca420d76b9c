"""`--algo xbem`: predict F and V from the last two solutions, and converge from there without the slow mode."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from decbench.algorithms.em.base import CompiledEM
from decbench.algorithms.em.mbem import change_threshold
from decbench.chain.convergence import (
    ACCELERATOR_VECTORS,
    UNLIMITED_SWEEPS,
    Accelerator,
    converge,
    make_accelerator,
    rounding_floor,
)
from decbench.chain.operators import ChainArrays
from decbench.compiled.jit import inline, inner
from decbench.compiled.simd import absolute, copy, fill4, larger, load4, smaller, store, total


class XBEM(CompiledEM):
    """MBEM from a prediction, with the slow mode removed and GMRES where sweeps are slow."""

    _vectors = ACCELERATOR_VECTORS + 4

    def make_step(self) -> "Prediction":
        return Prediction(
            # MBEM's error is mostly a constant added to V, which hardly affects the M step. xbem has removed that part,
            # so it needs a smaller threshold to follow BEM as closely.
            threshold=change_threshold(self.gamma, self.settings.epsilon) / 2,
            accelerator=make_accelerator(self._workspace),
            last=self._workspace.vectors(2),
            trend=self._workspace.vectors(2),
            trust=np.zeros(2),
        )


class Prediction(NamedTuple):
    """xbem's E step. In the last three arrays, the index 0 is for F and 1 is for V."""

    threshold: float
    accelerator: Accelerator
    last: ndarray  # the last E step's solution
    trend: ndarray  # its change from the one before
    trust: ndarray  # the weight of the trend: 1 if the previous trend predicted that change, else 0

    @inner
    def e_step(self, chain: ChainArrays, is_first: bool) -> int:
        F = chain.F
        V = chain.V
        if is_first:
            copy(chain.p0, self.last[0])
            copy(chain.r, self.last[1])
            self.trust[0] = 0.0
            self.trust[1] = 0.0
        _predict(F, self.last[0], self.trend[0], self.trust[0])
        _predict(V, self.last[1], self.trend[1], self.trust[1])
        sweeps, shift = converge(self.accelerator, chain, self.threshold, 1.0, UNLIMITED_SWEEPS)
        # The true F and V are not negative, so neither bound below adds error. EM could never leave an exact zero.
        least = fill4(1e-3 * max(self.threshold, rounding_floor(chain.gamma)))
        for i in range(0, len(F), 4):
            store(F, i, absolute(load4(F, i)))
            v = load4(V, i)
            store(V, i, larger(shift + v, smaller(absolute(v), least)))
        self.trust[0] = _learn(F, self.last[0], self.trend[0])
        self.trust[1] = _learn(V, self.last[1], self.trend[1])
        return sweeps


@inline
def _predict(x: ndarray, last: ndarray, trend: ndarray, trust: float) -> None:
    """Extrapolate, but to no less than half of the last solution."""
    for i in range(0, len(x), 4):
        known = load4(last, i)
        store(x, i, larger(known + trust * load4(trend, i), 0.5 * known))


@inline
def _learn(x: ndarray, last: ndarray, trend: ndarray) -> float:
    """Store the new solution and trend. Returns 1 if the old trend was a better guess than no change, else 0."""
    gain = fill4(0.0)
    for i in range(0, len(x), 4):
        change = load4(x, i) - load4(last, i)
        guess = load4(trend, i)
        gain += guess * (2.0 * change - guess)
        store(trend, i, change)
        store(last, i, load4(x, i))
    return 1.0 if total(gain) > 0 else 0.0
