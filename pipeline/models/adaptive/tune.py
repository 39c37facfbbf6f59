import os


def P(k: str, v: float) -> float:
    return float(os.environ.get("T_" + k, v))
