"""The adaptive model past the close: to the next open, and to the close of a later session."""
