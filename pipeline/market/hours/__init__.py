"""When a book trades: its sessions and steps, holidays, events, and the times that people type."""
