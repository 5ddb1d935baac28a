"""What `select` returns."""

import dataclasses
from typing import Any

from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.numerics.arrays import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ranking(Shown):
    """Candidate models, best first, and the best one's fit to all the events.

    Attributes:
        best: That fit.
        names: Of the candidates. Those that `select` made are named by the command's flags.
        held_out: Each one's log-likelihood on the `n_held_out` events that it was not fitted to.
        n_parameters: Its number of free parameters, as a mean over its fits.
        scores: The first, less half of the second. The levels of a moving baseline are not
            charged if the residuals ask for one.
        warnings: Every reason not to trust the ranking. The fit has its own.

    Example:
        >>> found = hj.select(hj.sample_events(), {"none": hj.Poisson(), "one": hj.Hawkes()})
        >>> found.names, found.best.converged
        (('one', 'none'), True)
    """

    best: Fit
    names: tuple[str, ...]
    held_out: Array
    n_parameters: Array
    scores: Array
    n_held_out: int
    warnings: tuple[str, ...]

    def columns(self) -> dict[str, Any]:
        """The columns of `table`."""
        return {
            "model": self.names,
            "n_parameters": self.n_parameters,
            "held_out": self.held_out,
            "score": self.scores,
            "behind": self.scores[0] - self.scores,
        }

    def table(self) -> Any:
        """A pandas frame with a row a candidate. `behind` is its score's distance from the best.

        Example:
            >>> list(hj.select(hj.sample_events(), [hj.Poisson()]).table().columns)
            ['n_parameters', 'held_out', 'score', 'behind']
        """
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index("model")

    def summary(self) -> Summary:
        """The ranking as text, which a notebook shows as a table.

        Example:
            >>> print(hj.select(hj.sample_events(), [hj.Poisson()]).summary().splitlines()[0])
            Models ranked on held-out events
        """
        table = [["model", "parameters", "held-out log-likelihood", "score", "behind", ""]]
        for name, size, *heights in zip(*self.columns().values(), strict=True):
            table.append([name, number(size, 4), *(f"{x:.2f}" for x in heights), ""])
        facts = [
            ("Held out", f"{self.n_held_out:,} of {self.best.n_events:,} events"),
            (
                "Score",
                "the held-out log-likelihood, less one half for each parameter, not counting the "
                "levels of a baseline that the residuals suggest",
            ),
            ("Best", self.names[0]),
        ]
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of("Models ranked on held-out events", facts, table, remarks)
