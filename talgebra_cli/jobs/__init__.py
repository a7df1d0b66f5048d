"""Read, approximate, write, report: for one image, its tiles, a set or a batch."""
