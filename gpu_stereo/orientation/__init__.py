"""Tie points, pointing, block adjustment, planning and frame sequences."""
