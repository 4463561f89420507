"""Asking an uplink to send data again: what a user wants, and what the ground itself lacks."""
