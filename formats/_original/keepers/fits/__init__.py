"""FITS files."""

from .units import FITS

__all__ = ["FITS"]
