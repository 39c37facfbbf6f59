"""Sample a book's cleaned bars on its grid of steps, and lay the returns out as rows."""
