"""`python -m fringetrack.pipeline.engine ARGS` is `snakemake ARGS`, with no limit on the rate of local jobs.

That limit starts a timer for every job, and the timers never stop, so its cost grows with the square of the jobs.
No argument turns it off.
"""

import gc
import sys


def run_snakemake(arguments: list[str]) -> None:
    # Snakemake's modules and a catalogue's orbits are many long-lived objects, which the collector would keep visiting.
    gc.set_threshold(100_000)
    from snakemake.cli import args_to_api, parse_args
    from snakemake.exceptions import print_exception

    try:
        parser, parsed = parse_args(arguments)
        if parsed.executor in (None, "local"):
            parsed.max_jobs_per_timespan = None
        succeeded = args_to_api(parsed, parser)
    except Exception as error:
        print_exception(error)
        succeeded = False
    sys.exit(int(not succeeded))


if __name__ == "__main__":
    run_snakemake(sys.argv[1:])
