"""What noise each band of an image has.

`blocks` samples small blocks from all over the scene. From those, `dependence` finds the bands that
are made from others, and `estimation` fits a `model.Noise` to the rest. `bands` joins the two.
"""
