"""The use cases. Commands and flows call these, and nothing below them."""
