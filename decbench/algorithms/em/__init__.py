"""The paper's algorithms and their relatives, with one file for each.

`em.py`, `bem.py` and `mbem.py` are the paper's three. They share the loop of `loop.py` and the M step of `m_step.py`.
Numbers in brackets are those of the equations in Tottori and Kobayashi, "Forward and Backward Bellman Equations Improve
the Efficiency of the EM Algorithm for DEC-POMDP", 2021.
"""
