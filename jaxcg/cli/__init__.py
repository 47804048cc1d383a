"""The parts of the command line, whose entry point is `jaxcg/__main__.py`."""
