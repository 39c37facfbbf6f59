"""What every model is given: a book's specification, its history, and the origins to forecast."""
