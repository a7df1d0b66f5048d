"""The units of `Header.resolution` that the picture formats and TIFF convert between."""

NO_UNIT = 1  # TIFF's code for a resolution that gives only the pixels' aspect ratio.
CENTIMETRES_PER_INCH = 2.54  # By definition.
CENTIMETRES_PER_METRE = 100  # By definition.
