"""One module for each page, whose `build` gives its template's variables, and their figures."""
