"""Sets of same-sized images, for the PCA family."""
