"""Comparisons, sweeps and their plots."""
