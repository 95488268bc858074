"""Frozen-flow turbulence and Shack-Hartmann slopes."""
