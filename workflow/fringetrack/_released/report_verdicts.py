"""Released names of `fringetrack.report.verdicts`."""

# A main lobe this much weaker than the session's strongest could be another satellite's side lobe.
SIDE_LOBE_LEVEL = 0.05


# A pass through the half-power beam sees side lobes of a few percent. One through the first side lobe sees over 10%.
TALL_NEIGHBOUR = 0.08
