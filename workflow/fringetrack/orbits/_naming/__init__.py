"""Catalogue objects set against a pass."""
