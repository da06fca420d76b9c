"""Problems with many agents, each of which has a small part of the state. docs/factored.md describes them.

A user's `Factored` (statement.py) calls its functions to fill tables (tabulation.py), and becomes a `FactorGraph`
(graph.py) behind a `FactoredProblem` (problem.py). The rest reads the graph: structure.py finds what allows exact
values, flattening.py lists the joint states of a small graph, and program.py compiles any graph for simulation.
"""
