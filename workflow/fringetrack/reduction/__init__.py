"""The preprint's chain: source, channels, phase, fragments and stitching."""
