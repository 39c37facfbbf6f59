"""What every model gives: predictions, their rows and laws, and fits in a form to store."""
