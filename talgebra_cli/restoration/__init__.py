"""Noise levels, denoising and filling: arrays in, arrays out."""
