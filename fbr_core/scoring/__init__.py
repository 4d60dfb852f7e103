"""What a study asks of a family of problems, and the forms in which the family answers."""
