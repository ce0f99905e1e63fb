"""The pages, each from its template."""
