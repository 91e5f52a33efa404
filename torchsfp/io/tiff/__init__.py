"""TIFF files, with one plane or many: ImageJ's, OME's, GeoTIFFs and plain ones."""
