"""The view of a problem from which episodes are sampled, side by side or one after another."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Protocol

from decbench.model.simulator import Simulator

if TYPE_CHECKING:
    from decbench.model.problem import Problem


class RunningEpisode(Protocol):
    """A running episode. It checks its own results."""

    def step(self, actions: list[int]) -> tuple[list[int], float, bool]:
        """Take one action per agent. Return their observations, the reward, and whether the episode has ended."""

    def features(self) -> Any:
        """The features of the current state, which later steps leave unchanged."""


class RecordedState:
    """Stands for a state that its episode has since left."""

    def __init__(self, episode: RunningEpisode) -> None:
        self._features = episode.features()

    def features(self) -> Any:
        """The features that the state had."""
        return self._features


class SequentialSimulator(Simulator):
    """A simulator whose episodes are not known to be independent if they run side by side.

    Rollouts use `begin` in place of `reset` and `step`, and `batch` only limits the size of a sample. `features` must
    also accept an array of `RecordedState`.
    """

    @abstractmethod
    def begin(self, seed: int) -> RunningEpisode:
        """Start an episode, which ends the previous one."""

    @abstractmethod
    def close(self) -> None:
        """Release resources until the next episode needs them."""


class Sampler(Simulator):
    """A simulator whose `step` always returns four arrays, and whose `features` have two or three axes or are None.

    Attributes
    ----------
    sequential : SequentialSimulator or None
        What runs the episodes, if they cannot run side by side.
    source : Problem or None
        The problem of which this is a view, unless the sampler is the problem itself.
    """

    actions: tuple[int, ...]
    observations: tuple[int, ...]
    sequential: SequentialSimulator | None = None
    source: "Problem | None" = None

    @property
    def max_sample(self) -> int:
        """The most episodes that one sample should hold."""
        return int((self.sequential or self).batch)
