"""Open, check, compute whole or by tile, write, report: what every operation shares."""
