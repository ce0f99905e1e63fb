"""Orbit solutions, catalogue matching, orbit improvement and pass planning."""
