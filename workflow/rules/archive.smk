# Rules over the whole archive. Snakemake works two folders below the results.

import sys


rule mark_stale:
    output:
        touch(STALE_MARK),
    log:
        "stale.log",
    localrule: True


rule reduce_shard:
    input:
        orders="shards/{shard}.json",
    output:
        touch("shards/{shard}.done"),
    log:
        "../../logs/shard-{shard}.log",
    conda:
        "../../environment.yml"
    resources:
        mem_mb=flow.memory_mb,
        runtime=flow.runtime_min,
    params:
        python=sys.executable,
    shell:
        "{params.python:q} -m fringetrack.pipeline.shard {input.orders:q} > {log:q} 2>&1"


rule link_passes:
    input:
        sessions=flow.reduced,
        stale=flow.goal_marks,
    output:
        objects=report("../../objects.json", category="Archive"),
        catalogue="../../objects.tle",
    log:
        "../../logs/link.log",
    localrule: True
    run:
        flow._link(log)


rule build_index:
    input:
        objects=rules.link_passes.output.objects,
        sessions=flow.reduced,
        stale=flow.goal_marks,
    output:
        page=report("../../index.html", category="Archive"),
        passes=report("../../passes.csv", category="Archive"),
    log:
        "../../logs/index.log",
    localrule: True
    run:
        flow.index()


rule calibrate_instrument:
    input:
        sessions=flow.reduced,
        stale=flow.goal_marks,
    output:
        numbers="../../calibration.json",
        record="../../calibration.h5",
        page=report("../../calibration.html", category="Archive"),
        instrument="../../instrument.yaml",
    log:
        "../../logs/calibration.log",
    localrule: True
    run:
        flow.calibrate()
