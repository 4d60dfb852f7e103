"""Networks for problems in formulas: in continuous time, and on fixed dates (Bermudan)."""
