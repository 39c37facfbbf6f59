"""What the flows and `serve` need besides Prefect: the timetable, the inbox, health and alerts."""
