"""These are the parts of a study's page. Each draws its figures into the report's folder."""
