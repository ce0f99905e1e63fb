"""Cheap searches, which propose emitters and decide nothing."""
