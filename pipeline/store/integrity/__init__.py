"""Find damage to the stored files, and keep a backup that has been checked.

- A writer that dies before its commit has changed nothing. If it dies before the manifest, readers
  see the write before, and the next writer compares every part with the store and publishes. It
  does the same after a backup has been copied over the store.
- A part, the manifest or a catalogue that fails its checksum is written again by the next command,
  even one that only reads. That also mends the paths of a moved workspace, and dates the manifest
  afresh if the clock was set back.
- `status` and the health check make a damaged backup again. A copy is read through before it
  replaces the backup, which also finds bytes that a failing disk has changed.
- A store that is damaged, cut short, empty or missing fails whatever reads it, with the way back.
"""
