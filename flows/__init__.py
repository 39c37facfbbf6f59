"""Everything that touches Prefect. Start with `live.py`, which has the flows of a trading day.

| To see | Read |
|---|---|
| what a run does | `live.py`, its `tasks.py`, and `runs.py` for its books, log and rows |
| when it starts | `deployments.py` for the schedules, `runner_process.py` for Prefect's runner |
| what `serve` adds | `watchdog.py`, with `oversight.py` for what it asks of Prefect's API |

Prefect reads its settings when it is imported. So enter `server.prefect_api` first, and
import the modules that define flows inside it.
"""
