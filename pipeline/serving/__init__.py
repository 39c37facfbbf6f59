"""Say what is due when, and what has been missed. `flows` runs it under Prefect."""
