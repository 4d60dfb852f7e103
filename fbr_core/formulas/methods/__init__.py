"""A problem as a user's own method sees it, and what that method returns."""
