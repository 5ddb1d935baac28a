"""The values of the flags, and the files that they name."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hawkes_jax.archive import as_path, replacing, require_writable, to_cell
from hawkes_jax.cli.arguments import PLOT_ENDINGS, PLOT_FORMATS, flag
from hawkes_jax.cli.output import as_csv, plain
from hawkes_jax.errors import InputError
from hawkes_jax.models.base import Model
from hawkes_jax.storage.files import load, save


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The values of some flags, as keyword arguments."""
    return {name: getattr(options, name) for name in names}


def changed(options: argparse.Namespace, add_arguments: Callable[..., None]) -> list[str]:
    """Those of the flags that `add_arguments` declares which are not at their defaults."""
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return [name for name, x in vars(parser.parse_args([])).items() if getattr(options, name) != x]


def fixed_values(assignments: list[str]) -> dict[str, float]:
    """The values of --fixed, by name."""
    try:
        return {name: float(value) for name, value in (x.rsplit("=", 1) for x in assignments)}
    except ValueError:
        raise InputError("--fixed takes NAME=NUMBER, such as kernel.decay=2.") from None


def refuse_unused(options: argparse.Namespace, choice: str, only_for: dict[str, tuple]) -> None:
    """Refuse a flag that the chosen model or baseline would ignore."""
    chosen = getattr(options, choice)
    for name, kinds in only_for.items():
        if getattr(options, name) is not None and chosen not in kinds:
            raise InputError(
                f"{flag(name)} does not apply to {flag(choice)} {chosen}. Leave it out."
            )


# --------------------------------------------------------------------------------------------------
# The files that flags name, other than those of events.

_READ = "file", "covariates", "fit", "template", "region"
_WRITTEN = "out", "report", "plot", "families", "map", "catalogues"


def check_outputs(options: argparse.Namespace) -> None:
    """Before any work, refuse an output that cannot be written or would replace a named file."""
    named = vars(options)
    inputs = [*map(named.get, _READ), *named.get("more_files", ())]
    taken = [as_path(x) for x in inputs if x not in (None, "-")]
    for name in _WRITTEN:
        if (path := named.get(name)) is None:
            continue
        target = require_writable(path)
        if any(_is_same(target, other) for other in taken):
            raise InputError(
                f"{path} is named twice, and --{name} would overwrite it. Give it another name."
            )
        taken.append(target)
    for name in "plot", "map":
        if named.get(name) is not None and _format(named[name]) not in PLOT_FORMATS:
            raise InputError(f"--{name} must end in one of {PLOT_ENDINGS}.")


def _is_same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:  # one of them is yet to be written
        return os.path.realpath(first) == os.path.realpath(second)


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()


def load_estimate(path: str) -> Any:
    """A saved model, or a saved result that holds one."""
    saved = load(path)
    if not isinstance(getattr(saved, "model", saved), Model):
        kind = type(saved).__name__
        raise InputError(f"{path} holds a {kind}. Give a saved model, fit or posterior.")
    return saved


def save_text(text: str, path: str) -> None:
    """Write UTF-8 text."""
    with replacing(path) as stream:
        stream.write(text.encode())


def save_figure(draw: Callable[[], Any], path: str) -> None:
    """Write the figure that `draw()` returns, with no window."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw()
    with replacing(path) as stream:
        figure.savefig(stream, format=_format(path), dpi=130)
    plt.close(figure)


def save_rows(result: Any, path: str) -> None:
    """Save a result for `hj.load`; or to a .csv file, its table, whose first column is names."""
    if not path.lower().endswith(".csv"):
        save(result, path)
        return
    columns = plain(result.columns())
    first = next(iter(columns))
    columns[first] = [to_cell(name) for name in columns[first]]
    save_text(as_csv([columns, *zip(*columns.values(), strict=True)]), path)
