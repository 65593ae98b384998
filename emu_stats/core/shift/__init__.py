"""The shift test, as a pipeline. "The shift test" in ``docs/own_tests.rst`` has the same steps.

1. `preprocessing` puts the table in reads, finds the effective `depths` and their caps, allows for
   detection `limits`, and thins the deeper side.
2. `residuals` turns detection probabilities into each taxon's ``R`` and ``W``, with the `offsets`
   of any effects that the null allows.
3. `reference` leaves the taxa that plainly changed out of the median.
4. `variance` puts floors under each taxon's variance.
5. `plain` or `moderated` forms the statistic, and ``core/permutation`` judges it.

`shares` gives the same changes as shares of the reads, and `composition` joins all the taxa.
"""
