"""CPU time to count a line list by week, for two lengths. Run: python benchmarks/reading.py"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from epinfer import read_cases


def write_line_list(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=1000).strftime("%d/%m/%Y").to_numpy()
    onset = rng.integers(0, 990, rows)
    columns = {
        "id": np.arange(rows),
        "age": rng.integers(0, 100, rows),
        "sex": rng.choice(["F", "M"], rows),
        "status": rng.choice(["confirmed", "suspected"], rows),
        "onset": days[onset],
        "sampled": days[onset + rng.integers(0, 10, rows)],
        "district": rng.choice([f"District {i}" for i in range(14)], rows),
        "village": rng.choice([f"Village {i}" for i in range(150)], rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for rows in (100_000, 1_000_000):
            write_line_list(path, rows)
            start = time.process_time()
            data = read_cases(path, time="onset", count_by="week", quiet=True)
            seconds = time.process_time() - start
            size, counted = path.stat().st_size / 1e6, int(data["cases"].sum())
            print(f"{rows:>9,} rows, {size:3.0f} MB: {seconds:5.2f} s, {counted:,} cases")


if __name__ == "__main__":
    main()
