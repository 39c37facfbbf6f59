"""Turn bars into returns: `hours`, then `cleaning`, `sampling` on the `grid`, and `measures`.

`survey` goes the other way, and works out a book's hours from its bars.
"""
