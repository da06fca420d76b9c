"""The Python interface, which the commands call too. Bad input raises `decbench.InputError`.

The functions that `decbench.__all__` does not list are for the commands. They take a `Budget`, for progress and Ctrl-C.
"""
