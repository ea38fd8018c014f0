"""Elevation models from satellite stereo images."""

__version__ = "0.1.0"
