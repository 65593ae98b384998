"""Numerics on plain arrays: no pandas, no patsy, no printing.

Throughout, there are ``n`` samples, ``J`` taxa and ``p`` design columns.
``X`` is the design, ``Y`` the counts, ``B`` (p, J) the coefficients, ``N``
the row totals, ``z`` the sample effects and ``mu = exp(z + X B)`` the means.
Solvers see ``u <= n`` rows, because samples with equal design rows are pooled.

Each constant's comment begins with what it can change:

Statistic
    The definition of a test or an estimate.
Guard
    The same, and the named scenario does worse without it. ``docs/studies/guards.py`` measures
    those in quotes, on real tables. The others are tables in the tests, and
    ``tests/benchmarks/mutate.py`` checks that a test fails without each guard.
Accuracy
    How closely a defined number is approached.
Rounding
    What counts as zero, or as a tie.
Speed
    Only time and memory.
"""
