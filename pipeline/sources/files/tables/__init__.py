"""The first stage: a file is unpacked and opened as tables of cells."""
