"""Tables of flux or of arrival times, saved as text or by pandas in HDF5."""
