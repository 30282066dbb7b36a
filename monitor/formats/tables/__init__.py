"""Read tables of flux or of arrival times, from text, HDF5, Parquet, FITS and ECSV."""
