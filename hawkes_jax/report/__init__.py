"""One self-contained page about a fit."""

from hawkes_jax.report.page import write_report

__all__ = ["write_report"]
