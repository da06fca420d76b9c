"""PettingZoo's parallel environments as simulators."""
