# Threads and the greedy scheduler cost a sixtieth of what a process for each rule does.
force-use-threads: true
scheduler: greedy
# fringetrack's own fingerprints decide what is stale, and its own lock cannot outlive a crash.
rerun-triggers: mtime
rerun-incomplete: true
nolock: true
