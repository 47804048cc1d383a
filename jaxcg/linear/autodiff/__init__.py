"""The derivatives of linear solves."""
