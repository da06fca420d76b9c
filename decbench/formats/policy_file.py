# OBSOLETE: use decbench.policy.file.
from decbench.policy.file import FILE_SIZE, policy_text, read_policy  # noqa: F401
