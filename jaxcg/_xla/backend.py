"""What we know of XLA's CPU backend, and of which releases we know it.

The workarounds in this folder are of two kinds. Those for speed apply only on releases where we
have measured them, with `python -m benchmarks.workarounds`. Those for wrong results and deadlocks
apply on every release that may have the fault.
"""

import jax
import jaxlib.version

IS_TESTED = jax.__version_info__[:2] in ((0, 10), (0, 12))
HAS_OLD_FAULTS = jax.__version_info__ < (0, 12)  # Those that `broadcasts` and `lapack` avoid.
# A misuse of this attribute aborts the process, so the release must be exactly one that we test.
USES_KERNEL_ATTRIBUTE = jax.__version__ == jaxlib.version.__version__ == "0.10.2"

REGISTER_BYTES = 64  # The widest vector register that XLA uses.
LONGEST_UNROLLED = 32  # LLVM unrolls a loop of up to this many steps, and may not vectorise it.
LONGEST_SUM = 4095  # XLA hands a reduction of more entries to a library.
