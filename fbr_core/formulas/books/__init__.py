"""Books: one problem with many cases, each of which has its own constants, last date and start."""
