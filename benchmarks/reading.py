"""Reading a CSV file of a million rows, beside pandas: CPU time and added peak memory, each in a fresh process.

Both import pandas before the clock starts, and both turn the column of text into codes.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

ROWS, REPEATS = 1_000_000, 3
WRITE = """
import sys, numpy as np, pandas as pd
rng, n = np.random.default_rng(1), {rows}
frame = pd.DataFrame({{
    "group": np.char.add("site ", rng.integers(0, 500, n).astype(str)),
    "x": rng.normal(size=n), "y": rng.normal(50, 10, n), "count": rng.poisson(20, n),
}})
frame.loc[rng.random(n) < 0.01, "y"] = np.nan
frame.to_csv(sys.argv[1], index=False, {options})
"""
MEASURE = """
import resource, sys, time
{imports}
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
start, before = time.process_time(), peak()
{work}
print(time.process_time() - start, peak() - before)
"""
OURS = (
    "import pandas, ppl.data.files; from ppl.data.arrays import to_labels, to_numbers\n"
    "from ppl.data.sources import gather",
    "d = gather(sys.argv[1]); kept = to_labels('group', d['group']), [to_numbers(n, d[n]) for n in list(d)[1:]]",
)
PANDAS = ("import pandas as pd", "d = pd.read_csv(sys.argv[1], {options}); kept = pd.factorize(d['group'], sort=True)")
FILES = {  # how pandas writes it, and reads it
    "4 decimals": ("float_format='%.4f'", ""),
    "17 digits": ("", ""),
    "semicolons, decimal commas": ("float_format='%.4f', sep=';', decimal=','", "sep=';', decimal=','"),
    "quoted text": ("float_format='%.4f', quoting=2", ""),
}


def python(code: str, path: Path) -> str:
    return subprocess.run([sys.executable, "-c", code, path], check=True, capture_output=True, text=True).stdout


def measure(imports: str, work: str, path: Path) -> tuple[float, ...]:
    runs = [python(MEASURE.format(imports=imports, work=work), path) for _ in range(REPEATS)]
    return min(tuple(map(float, run.split())) for run in runs)


def main() -> None:
    print(f"{'file':28}{'MB':>4}{'ppl s':>8}{'pandas s':>10}{'ratio':>7}{'ppl MB':>8}{'pandas MB':>11}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        for name, (writing, reading) in FILES.items():
            python(WRITE.format(rows=ROWS, options=writing), path)
            time, memory = measure(*OURS, path)
            their_time, their_memory = measure(PANDAS[0], PANDAS[1].format(options=reading), path)
            print(
                f"{name:28}{path.stat().st_size / 1e6:4.0f}{time:8.2f}{their_time:10.2f}{time / their_time:7.2f}"
                f"{memory:8.0f}{their_memory:11.0f}{memory / their_memory:7.2f}"
            )


if __name__ == "__main__":
    main()
