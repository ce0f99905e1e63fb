"""The baseline, the clock and fixed sources' positions, measured on the sky."""
