"""Finding the satellites in a recording, and parting them from each other."""
