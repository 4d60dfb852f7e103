"""What runs next, and what the results say. It knows nothing of Ray, MLflow or the folder's layout."""
