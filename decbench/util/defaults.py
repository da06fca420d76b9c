"""Defaults that both the help texts and the numerical code state. Importing them is light."""

# The discount of a problem that has none below 1, and whose episodes need not end.
DEFAULT_GAMMA = 0.99
# A policy counts as optimal once a bound is within this fraction of max(|J|, the problem's scale of values).
RELATIVE_GAP = 1e-6
