"""The study file: its keys, their checks, and how it becomes a manifest."""
