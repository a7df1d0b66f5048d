"""One module a file format, and the table of them."""
