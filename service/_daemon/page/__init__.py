"""The status page: one HTML text, with no scripts and nothing from outside."""
