"""Experiments and gains for agents with several ports."""
