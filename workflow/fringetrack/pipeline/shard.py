"""One shard: `python -m fringetrack.pipeline.shard ORDERS` runs the stage rules on a few sessions.

Its Snakemake works in a temporary folder of the node's own, so a killed shard leaves no lock or
metadata behind, and the shared file system sees only results.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from fringetrack.pipeline.engine import run_snakemake
from fringetrack.pipeline.launch import snakemake_arguments
from fringetrack.pipeline.lock import leave_with_the_run
from fringetrack.pipeline.plan import Orders
from fringetrack.pipeline.workspace import ORDERS_FILE


def main(orders_file: Path) -> None:
    orders = Orders.read(orders_file)
    with tempfile.TemporaryDirectory(prefix="fringetrack-", ignore_cleanup_errors=True) as folder:
        leave_with_the_run(orders.run.out, orders.token, lambda: shutil.rmtree(folder, ignore_errors=True))
        shutil.copy(orders_file, Path(folder) / ORDERS_FILE)
        os.chdir(folder)
        os.environ.pop("SNAKEMAKE_PROFILE", None)
        run_snakemake(
            [*snakemake_arguments(1), "--keep-going", "--drop-metadata", "--quiet", "rules", "progress", "host"]
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
