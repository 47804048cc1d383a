"""What all linear solvers share: arguments, restarts, stopping tests and hooks."""
