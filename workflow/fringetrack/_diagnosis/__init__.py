"""The usual mistakes in a set-up, and what the calibrator and the satellites say of each."""
