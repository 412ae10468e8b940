"""Models in which shareholders choose when to default."""
