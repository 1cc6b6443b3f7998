"""What a model implies at given parameters."""
