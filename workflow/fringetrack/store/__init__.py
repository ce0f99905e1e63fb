"""Our own files: versioned HDF5, written atomically."""
