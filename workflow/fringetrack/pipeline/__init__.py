"""What needs doing in an archive, and getting Snakemake to do it."""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

# Before numpy loads: one BLAS thread, since shards fill the cores and sums must not depend on their number.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[_name] = "1"

# Sweeping up Snakemake's and matplotlib's objects at exit would take a tenth of a small run's time.
atexit.register(gc.freeze)


def _borrow_a_home() -> None:
    """Snakemake and matplotlib keep caches under the home, which cron and cluster nodes may not let us write to."""
    for name, usual in (("XDG_CACHE_HOME", "~/.cache"), ("XDG_CONFIG_HOME", "~/.config")):
        try:
            (folder := Path(os.environ.get(name) or usual).expanduser()).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            if name == "XDG_CACHE_HOME" or "MPLCONFIGDIR" not in os.environ:
                borrowed = tempfile.mkdtemp(prefix="fringetrack-")
                atexit.register(shutil.rmtree, borrowed, ignore_errors=True)
                # The configuration's folder may hold the user's Snakemake profiles, so only matplotlib leaves it.
                os.environ[name if name == "XDG_CACHE_HOME" else "MPLCONFIGDIR"] = borrowed


_borrow_a_home()
