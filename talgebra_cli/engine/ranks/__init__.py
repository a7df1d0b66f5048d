"""Ranks: as people write them, chosen for a goal, or swept over a grid.

A goal needs one decomposition. `limits` decides how many singular vectors that must have, `tables`
gives the lifted error at all ranks from it, `candidates` pairs those with their storage, and
`goals` searches them for a picture that reaches a PSNR.
"""
