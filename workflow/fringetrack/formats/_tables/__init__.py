"""Recordings in rows and columns: text, spreadsheets and named arrays."""
