"""The figure of a problem in formulas."""
