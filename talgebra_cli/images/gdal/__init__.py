"""What GDAL says of a file. rasterio is imported only when a file needs it."""
