"""This package holds the estimators' arithmetic, as *kernels*: functions that Numba compiles.

"The paper" is Slavakis and Banerjee, "Robust Hierarchical-Optimization RLS Against Sparse Outliers". Every method
learns the system F of its equation (1), y = F x + o + v, in which o holds the outliers and v the ordinary noise.

Start with `row.py`, which defines the two halves of a method (finding a row's outliers, and learning from the rest),
and `loop.py`, which runs them on each row. `outliers/` holds the first halves and `updates/` the second. The paper's
Algorithm 1 is in `updates/ho_rls.py`.

Notation
--------
P          The number of regressors: the inputs, their lags, the lagged outputs and the intercept.
L          The number of outputs.
x, y, e    One row's regressors (P,), its outputs (L,), and its residual e = y - F x.
H          The information matrix (P, P): the weighted and discounted sum of x x' over the rows.
leverage   x' H^-1 x, which is the variance of a row's prediction over the variance of the noise.
A'         The transpose of A. A system is stored transposed, with the shape (P, L).
entry      One output's value in one row.
deviation  A standard deviation.
repair     An estimate that takes the place of an outlier or a missing value among the lagged outputs.
gross      Of a residual: larger than 3 noise deviations.

Reading the vector code
-----------------------
Most arrays are padded to a multiple of WIDTH = 4 along each axis, which the documented shapes leave out.
`for k in range(0, length, WIDTH)` visits four numbers at a time, as a `Vector` with four *lanes*.

load(a, k), store(a, k, v)   Read or write a[k : k + 4].
fma(a, b, c)                 a b + c
fms(a, b, c)                 c - a b
where_above(a, b, c, d)      c if a > b else d, in each lane

`compiler/simd.py` defines these and the other vector operations. A mask is an array of the floats 1 and 0.
Kernels allocate nothing and check no bounds. Most of their arrays take no slices or negative indices.

Importing any module of this package loads Numba.
"""
