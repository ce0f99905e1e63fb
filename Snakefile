# fringetrack: satellite tracks from an interferometer's recordings.
#
# snakemake --cores 2                                    # the demo, into results/
# snakemake --cores 2 --config archive=ARCHIVE out=DIR   # also: settings=FILE catalogue=PATH goal=calibration

from snakemake.utils import min_version

from fringetrack.pipeline.flow import STALE_MARK, open_flow

min_version("9.0")

flow = open_flow(config, workflow.is_main_process)


workdir: flow.folder


report: "workflow/rules/report.rst"


include: "workflow/rules/session.smk"
include: "workflow/rules/archive.smk"


onsuccess:
    flow._conclude()


rule all:
    default_target: True
    input:
        flow.targets,
    localrule: True
