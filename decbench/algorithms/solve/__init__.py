"""`decbench solve`: an anytime search for the best policy, with an upper bound. docs/solve.md describes it.

driver.py is the Solver. Its methods, one family per folder, have the interface in method.py, and share what analysis.py
and state_bounds.py find out about the model. scheduler.py divides the time, and incumbent.py keeps the best results.
"""
