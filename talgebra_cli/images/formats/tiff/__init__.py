"""TIFF, with its GeoTIFF, GDAL, ImageJ and OME dialects."""
