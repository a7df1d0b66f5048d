"""What the pipeline can do to an image, one module each."""
