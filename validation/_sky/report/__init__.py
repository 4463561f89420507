"""The results as tables, JSON and a page."""
