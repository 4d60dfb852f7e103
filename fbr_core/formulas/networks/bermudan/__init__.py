"""Networks for problems on fixed dates: one for each date, fitted backwards, with true bounds on the value."""
