"""Skies, detectors and scans, observed through a codec."""
