"""Child processes that hold FMUs, and the supervision that outlives their crashes and hangs."""
