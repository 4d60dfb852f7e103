"""The interface that grids and networks share, and the answers that follow from it."""
