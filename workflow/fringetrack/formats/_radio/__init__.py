"""Recordings with many channels: voltage samples and visibility files."""
