"""What any file needs: its name, size, encoding and dates."""
