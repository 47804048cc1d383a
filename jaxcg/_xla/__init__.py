"""Workarounds that exist only to steer the compiler."""
