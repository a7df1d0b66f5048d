"""TIFF, with its GeoTIFF, GDAL, ImageJ and OME dialects.

Throughout, `tiff` is an open tifffile `TiffFile` or `TiffWriter`, and `page` one of its pages.
They are typed `Any` because tifffile is imported only when a TIFF is read or written.
"""
