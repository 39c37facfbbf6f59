"""From bars to returns: sessions, the grid, data quality and realized variance."""
