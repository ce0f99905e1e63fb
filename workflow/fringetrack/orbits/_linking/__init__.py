"""Passes into objects: a cheap search proposes groups, and the measurement model confirms them."""
