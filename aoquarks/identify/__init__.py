"""Identification: the ALS and its engines, priors, structure, tuning and the baselines."""
