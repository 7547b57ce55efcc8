"""The run store: a zarr group that holds a job, its blocks, and the answers of outside software."""
