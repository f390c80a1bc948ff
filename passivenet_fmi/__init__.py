"""Certified coupling gains for networks of black-box agents."""
