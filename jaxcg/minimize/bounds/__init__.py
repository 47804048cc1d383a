"""Lower and upper bounds on the variables."""
