"""Passivity from frequency responses, recorded trajectories and equations."""
