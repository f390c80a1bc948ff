"""FMUs on a Dask cluster: probing as tasks, and a co-simulation's shards as actors."""
