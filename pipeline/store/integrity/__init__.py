"""Find damage to the stored files, and keep a backup that has been checked."""
