"""Many images under many settings."""
