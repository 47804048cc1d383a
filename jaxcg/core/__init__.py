"""The mathematics that all solvers share: vectors, the inner product, statuses and results."""
