# OBSOLETE: use decbench.model.sampler.
from decbench.model.sampler import RecordedState, SequentialSimulator  # noqa: F401
