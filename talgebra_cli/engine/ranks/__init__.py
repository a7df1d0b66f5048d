"""Which ranks: as people write them, as a goal chooses them, and over a grid."""
