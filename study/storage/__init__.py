"""The study's folder."""
