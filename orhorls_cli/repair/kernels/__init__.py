"""This package holds the compiled part of `orhorls clean`.

`scan` is the first pass, which takes each column by itself. `sweep` is the second pass, which proposes repairs under a
vector autoregression. It uses `shifts` for the likelihood arithmetic, `shape_checks` to rule out steps and noisy
spells, and `roughness` to measure the noise around each glitch.
"""
