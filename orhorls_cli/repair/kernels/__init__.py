"""This package holds the compiled part of `orhorls clean`.

`scan` is the first pass, which takes each column by itself. `sweep` is the second pass, which proposes repairs under a
vector autoregression, and `shifts` has the likelihood arithmetic that `sweep` uses.
"""
