"""Figures, and the HTML pages that show them."""
