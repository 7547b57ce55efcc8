"""The maths, as pure functions of arrays. Nothing here knows of dask, zarr or users' files."""
