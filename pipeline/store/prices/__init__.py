"""Store bars and their imports, and keep each book's grid of returns in step with them."""
