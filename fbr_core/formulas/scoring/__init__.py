"""How a study measures any method on a problem in formulas, against a judge that no method makes or sees."""
