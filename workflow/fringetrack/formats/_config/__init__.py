"""Which configuration and calibration hold for a recording."""
