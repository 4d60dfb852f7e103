"""Finite differences for one and two continuous states, which choose their own domain and spacing."""
