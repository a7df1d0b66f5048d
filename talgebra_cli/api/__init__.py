"""The public Python functions: the commands' jobs, on arrays."""
