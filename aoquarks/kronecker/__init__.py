"""Sums of Kronecker products: pure algebra, no time series."""
