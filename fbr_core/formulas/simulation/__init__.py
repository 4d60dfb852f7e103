"""Monte Carlo paths of the states: the scheme, the simulator, and how far paths go."""
