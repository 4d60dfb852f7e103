"""A problem in formulas as data: its keys, its dynamics and its transitions."""
