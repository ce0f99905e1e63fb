"""The charts, by what they show."""
