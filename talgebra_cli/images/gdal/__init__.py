"""Georeferencing, masks and metadata through GDAL. rasterio is imported only when it is needed."""
