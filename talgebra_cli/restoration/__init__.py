"""Denoising and filling: arrays in, arrays out.

Start with `denoise.denoise` and `fill.fill`. Each first surveys the whole scene and then works tile
by tile, and the commands call those same two steps on tiles from a file.

An image is rows x columns x bands. `valid` has the same shape, and is False at the holes, or None
if there are none. Constants marked empirical are retuned as CONTRIBUTING.md describes.
"""
