"""What `study` exports."""
