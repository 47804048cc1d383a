"""The argument checks and reporting options that all solvers share."""
