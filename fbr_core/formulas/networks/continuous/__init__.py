"""What the engine needs to train a network on formulas, the trained model, and its checks."""
