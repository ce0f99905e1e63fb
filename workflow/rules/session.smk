# One rule for each stage of a session.
# Each also follows the stage before it, from which it takes its provenance and any failure.
# Later stages have priority, so that sessions finish one by one.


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


rule ingest_recording:
    input:
        spectra=flow._spectra,
        stale=flow.marks("ingest"),
    output:
        "sessions/{session}/ingest.h5",
    log:
        "logs/{session}.ingest.log",
    run:
        flow.run("ingest", wildcards, log)


rule fit_source:
    input:
        ingest="sessions/{session}/ingest.h5",
        stale=flow.marks("source"),
    output:
        "sessions/{session}/source.h5",
    log:
        "logs/{session}.source.log",
    priority: 1
    run:
        flow.run("source", wildcards, log)


rule correct_channels:
    input:
        source="sessions/{session}/source.h5",
        stale=flow.marks("channels"),
    output:
        "sessions/{session}/channels.h5",
    log:
        "logs/{session}.channels.log",
    priority: 2
    run:
        flow.run("channels", wildcards, log)


rule extract_phase:
    input:
        source="sessions/{session}/source.h5",
        channels="sessions/{session}/channels.h5",
        stale=flow.marks("phase"),
    output:
        "sessions/{session}/phase.h5",
    log:
        "logs/{session}.phase.log",
    priority: 3
    run:
        flow.run("phase", wildcards, log)


rule fit_fragments:
    input:
        phase="sessions/{session}/phase.h5",
        stale=flow.marks("fragments"),
    output:
        "sessions/{session}/fragments.h5",
    log:
        "logs/{session}.fragments.log",
    priority: 4
    run:
        flow.run("fragments", wildcards, log)


rule stitch_fragments:
    input:
        phase="sessions/{session}/phase.h5",
        fragments="sessions/{session}/fragments.h5",
        stale=flow.marks("stitch"),
    output:
        "sessions/{session}/stitch.h5",
    log:
        "logs/{session}.stitch.log",
    priority: 5
    run:
        flow.run("stitch", wildcards, log)


rule solve_orbits:
    input:
        phase="sessions/{session}/phase.h5",
        stitch="sessions/{session}/stitch.h5",
        stale=flow.marks("orbit"),
    output:
        "sessions/{session}/orbit.h5",
    log:
        "logs/{session}.orbit.log",
    priority: 6
    run:
        flow.run("orbit", wildcards, log)


rule identify_satellites:
    input:
        source="sessions/{session}/source.h5",
        phase="sessions/{session}/phase.h5",
        orbit="sessions/{session}/orbit.h5",
        stale=flow.marks("identify"),
    output:
        "sessions/{session}/identify.h5",
    log:
        "logs/{session}.identify.log",
    priority: 7
    run:
        flow.run("identify", wildcards, log)


rule write_report:
    input:
        ingest="sessions/{session}/ingest.h5",
        source="sessions/{session}/source.h5",
        channels="sessions/{session}/channels.h5",
        phase="sessions/{session}/phase.h5",
        fragments="sessions/{session}/fragments.h5",
        stitch="sessions/{session}/stitch.h5",
        orbit="sessions/{session}/orbit.h5",
        identify="sessions/{session}/identify.h5",
        stale=flow.marks("report"),
    output:
        page=report("sessions/{session}/report.html", category="Sessions", labels=flow.labels),
        summary="sessions/{session}/summary.json",
        track="sessions/{session}/track.csv",
        record="sessions/{session}/report.h5",
    log:
        "logs/{session}.report.log",
    priority: 8
    run:
        flow.run("report", wildcards, log)
