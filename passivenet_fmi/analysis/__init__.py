"""Arithmetic on measurements: equilibria, certificates, passivity and sampled stability."""
