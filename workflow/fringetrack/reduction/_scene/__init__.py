"""A recording as a sum of emitters, and the evidence for each way to read it."""
