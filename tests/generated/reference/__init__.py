"""A second simulator, written from the equations in docs/. It imports nothing from pnpgrid.

It reads a scenario's dict whose quantities are all SI numbers. A comment that starts with
"Convention" marks a detail that the docs leave open, and that follows the product.
"""
