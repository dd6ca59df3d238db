"""This package holds the solvers that find a row's outliers by a sparsity penalty, one in each file.

Each finds the outliers o that minimise (e - o)' W (e - o) / 2 + penalty(o), for a residual e and an inverse noise
covariance W with a unit diagonal. `coordinate.py` is the shortest. A solver's module has three things:

- a named tuple for its state;
- `prepare(precision, theta)`, which returns that state for W and for the concavity parameter theta of MCP;
- a function under `@implements(solve, TheTuple)` that fills `problem.outliers`.

A method in `estimators/methods.py` chooses its solver by the module's name.
"""
