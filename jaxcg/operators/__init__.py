"""Turning what users pass into products."""
