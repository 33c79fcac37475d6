"""Models and their samplers, on plain arrays. One folder a model; `shared` holds what several use."""
