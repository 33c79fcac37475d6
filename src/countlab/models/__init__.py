"""Each model and its samplers have a folder here, and work on plain arrays. Several of them use `shared`."""
