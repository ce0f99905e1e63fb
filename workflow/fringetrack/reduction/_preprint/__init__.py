"""The preprint's fragment, its two solvers, and the cones on which they start."""
