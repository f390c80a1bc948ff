"""Figures from plain values, which the report draws with Plotly and a notebook as SVG."""
