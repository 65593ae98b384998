"""Numerics on plain arrays: no pandas, no patsy, no printing.

Throughout, there are ``n`` samples, ``J`` taxa and ``p`` design columns.
``X`` is the design, ``Y`` the counts, ``B`` (p, J) the coefficients, ``N``
the row totals, ``z`` the sample effects and ``mu = exp(z + X B)`` the means.
Solvers see ``u <= n`` rows, because samples with equal design rows are pooled.
"""
