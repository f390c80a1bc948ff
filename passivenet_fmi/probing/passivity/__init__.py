"""Passivity from data, the compensators that mend a shortage, and the longest sample period."""
