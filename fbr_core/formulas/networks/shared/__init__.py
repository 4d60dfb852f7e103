"""What both kinds of network use: training points, and the states that a model covers."""
