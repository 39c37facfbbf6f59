"""The mathematics of Hoyle and Mengütürk's Archimedean Survival Processes, on arrays alone."""
