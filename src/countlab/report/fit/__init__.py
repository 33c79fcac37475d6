"""The page that explains one fit."""
