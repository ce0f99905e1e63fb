"""Element sets, as TLE and OMM."""
