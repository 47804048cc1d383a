"""Adapters for other libraries. Each needs its optional extra."""
