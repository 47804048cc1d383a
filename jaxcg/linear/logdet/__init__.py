"""Log-determinants, estimated from solves with random probes."""
