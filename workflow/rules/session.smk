# One rule for each stage of a session. fringetrack/stages/_chain.py lists the stages and what each reads.
# Later stages have priority, so that sessions finish one by one.

from fringetrack.stages._chain import REPORT, SCIENCE


wildcard_constraints:
    session="[^/]+",


rule correlate_samples:
    input:
        stale=flow.marks("_correlate"),
    output:
        "sessions/{session}/spectra.h5",
    log:
        "logs/{session}.correlate.log",
    run:
        flow.run("_correlate", wildcards, log)


for place, stage in enumerate(SCIENCE):

    rule:
        name:
            stage.rule
        input:
            earlier=[f"sessions/{{session}}/{name}.h5" for name in stage.reads] or flow._spectra,
            stale=flow.marks(stage.name),
        output:
            f"sessions/{{session}}/{stage.name}.h5",
        log:
            f"logs/{{session}}.{stage.name}.log",
        priority: place
        params:
            stage=stage.name,
        run:
            flow.run(params.stage, wildcards, log)


rule write_report:
    input:
        earlier=[f"sessions/{{session}}/{name}.h5" for name in REPORT.reads],
        stale=flow.marks(REPORT.name),
    output:
        page=report("sessions/{session}/report.html", category="Sessions", labels=flow.labels),
        summary="sessions/{session}/summary.json",
        track="sessions/{session}/track.csv",
        record="sessions/{session}/report.h5",
    log:
        "logs/{session}.report.log",
    priority: len(SCIENCE)
    run:
        flow.run(REPORT.name, wildcards, log)
