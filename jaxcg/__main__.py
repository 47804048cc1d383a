"""`python -m jaxcg`."""

import signal
import sys

from jaxcg.cli.arguments import main

if __name__ == "__main__":
    # Python's own handler waits for a compiled loop to end, and then prints a traceback.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(main())
