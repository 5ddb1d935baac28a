"""Simulating and refitting many paths."""

OURS, PEERS = {"script": "monte_carlo_ours.py"}, {"script": "monte_carlo_peers.py"}
# Every refit starts at weight 0.5 and a decay equal to the event rate, which happens to be the
# first truth. The second is far from that start.
TRUTHS = [(1.0, 0.5, 2.0), (0.4, 0.8, 20.0)]


def _timing(ours, theirs):
    return (
        f"**{theirs['seconds'] / ours['seconds']:.1f}×**: {ours['seconds']:.3g} s against "
        f"{theirs['seconds']:.3g} s (first call {ours['first']:.1f} s)"
    )


def simulating(bench):
    job = {"truth": TRUTHS[0], "paths": 4096}
    ours, theirs = bench.ours("simulate", **OURS, **job), bench.peer("simulate", **PEERS, **job)
    counts = f"; {ours['events']:.0f} and {theirs['events']:.0f} events a path"
    yield "simulating 4,096 paths", _timing(ours, theirs) + counts


def refitting(bench):
    for truth in TRUTHS:
        job = {"truth": truth, "paths": 2000, "file": bench.folder / "paths.npz"}
        theirs, ours = bench.peer("study", **PEERS, **job), bench.ours("study", **OURS, **job)
        result = (
            f"{_timing(ours, theirs)}; {ours['converged']:.2%} converged; on their paths, our "
            f"log-likelihood is at least theirs {ours['worst']:+.0e}"
        )
        name = f"simulating and refitting 2,000 paths of 1,000 events, truth {truth}"
        yield name, result


def two_cores(bench):
    job = {"truth": TRUTHS[0], "paths": 8192}
    one, two = (bench.ours("study", cores=count, **OURS, **job)["seconds"] for count in (1, 2))
    result = f"**{one / two:.2f}×**: {one:.3g} s on one, {two:.3g} s on two"
    yield "a study of 8,192 paths, from one core to two", result


def million(bench):
    ours = bench.ours("million", truth=TRUTHS[0], **OURS)
    result = "**{gigabytes:.2f} GB**, {first:.0f} s; {converged:.4%} converged".format(**ours)
    yield "a study of 10⁶ paths of 100 events", result


JOBS = [simulating, refitting, two_cores, million]
