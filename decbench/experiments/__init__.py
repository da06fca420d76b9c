"""Configs, the runs that they span, where those are done, and the result folders."""
