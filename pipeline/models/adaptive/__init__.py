"""`adaptive`: the Liouville law, re-anchored at each checkpoint. docs/models.md explains it."""
