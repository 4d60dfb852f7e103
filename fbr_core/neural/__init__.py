"""DGM and FBR-DGM: the network, its loss, the optimisers and the model file."""
