"""Time, frames, calibrators, baseline geometry and the beam."""
