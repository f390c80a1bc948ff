"""Stability of the loop under a sampled controller."""
