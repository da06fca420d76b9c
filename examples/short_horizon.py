"""An EM variant that is only an E step: look a fixed number of steps ahead. The M step is decbench's.

decbench compare recycling --algo mbem --algo examples/short_horizon.py:ShortHorizon --iterations 300
"""

import numpy as np

import decbench


class ShortHorizon(decbench.EMSolver):
    horizon = 20

    def e_step(self, chain: decbench.Chain) -> tuple[np.ndarray, np.ndarray, int]:
        frequency, value = chain.start, chain.reward
        for _ in range(self.horizon):
            frequency, value = chain.apply(frequency, value)
        return frequency, value, self.horizon
