"""This package simulates data, and compares methods on simulated or recorded data.

It serves `orhorls simulate` and `orhorls compare`. It uses these words:

    scenario    the settings of a simulation                                   scenarios.py, simulator.py
    contender   a method that was named in `--methods`                         contenders.py
    plain class a contender in ordinary Python: a user's class, or a baseline  contenders.py, baselines/
    entry       a contender with all the options that it will run with         contenders.py, protocol.py
    contest     several entries, run on the same rows of one dataset           contest.py
    trial       a contest on the dataset that one seed gives                   trials.py
    outcome     the scores of one entry in one contest                         outcome.py
    oracle      a reference estimator that is told where the outliers are      oracle.py, walk_oracle.py

`results.py` averages outcomes over the trials and ranks the methods. `tuning.py` searches for their settings.
`baselines/` holds methods in plain NumPy, among them the paper's Algorithm 1.

An "entry" of an array, such as y, has its usual meaning: one number in it.

In array shapes, N or n counts rows, P inputs or regressors, and L outputs. The system F is the (L, P) matrix in
y = F x. The NRMSE of an estimate is |estimate - F| / |F|, in the Frobenius norm. "The paper" is Slavakis and Banerjee,
"Robust Hierarchical-Optimization RLS Against Sparse Outliers".
"""
