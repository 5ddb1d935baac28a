"""Both sides of the benchmarks in files.py, each in a process of its own."""

import warnings

from harness import serve, timed


def ours(path, repeats=3, **options):
    import hawkes_jax as hj

    warnings.simplefilter("ignore", hj.HawkesWarning)  # of short rows

    def read():
        events = hj.read_events(path, **options)
        events = events[0] if "by" in options else events
        return {"rows": len(events), "span": float(events.end - events.start)}

    facts, figures = timed(read, repeats)
    return facts | figures


def pandas(path, engine):
    import pandas as pd

    def read():
        column = pd.read_csv(path, usecols=["time"], engine=engine)["time"]
        return {"rows": len(pd.to_datetime(column, format="ISO8601"))}

    facts, figures = timed(read, repeats=0 if engine == "c" else 3)
    return facts | figures


if __name__ == "__main__":
    serve({"ours": ours, "pandas": pandas})
