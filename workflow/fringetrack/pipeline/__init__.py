"""What needs doing in an archive, and getting Snakemake to do it."""

import atexit
import gc
import os

# Before numpy loads: one BLAS thread, since shards fill the cores and sums must not depend on their number.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[_name] = "1"

# Sweeping up Snakemake's and matplotlib's objects at exit would take a tenth of a small run's time.
atexit.register(gc.freeze)
