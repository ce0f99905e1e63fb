"""What the instrument would record, written once: trajectories, the terms that act on them, and one fit.

    V_b(t) = strength · Π gain(s) · exp i Σ phase_b(s),    s = direction of the trajectory at t + Σ delay

Vectors here have their three components first: shape (3, fits, times), in the site's east, north and up.
"""
