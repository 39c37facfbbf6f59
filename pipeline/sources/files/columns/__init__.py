"""The second stage: what each column of a table holds is worked out from its first rows."""
