"""A folder, an archive or a list of files, which is parsed as one set."""
