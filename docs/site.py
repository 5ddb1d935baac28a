"""MkDocs hooks: the README, the notebooks and the docstrings become pages of the site."""

import inspect
import json
import re
from pathlib import Path

from mkdocs.structure.files import File

import hawkes_jax as hj
from hawkes_jax.models.base import Model

ROOT = Path(__file__).parents[1]

_INNER_PAGES = "developing", "extending"
_INNER_MEMBERS = {"complete", "derived", "estimate", "prepared"}  # ordinary words in the manual
_CONTRACTS = {
    hj.Model: "initial_state rate mass elapse jump ceiling mark_law initial_values",
    hj.WaitModel: "initial_state update log_density log_survivor mark_law",
    hj.Baseline: "rate integral ceiling",
    hj.MarkLaw: "log_density quantile",
}


def _notebook(path):
    blocks = []
    for cell in json.loads(path.read_text())["cells"]:
        text = "".join(cell["source"])
        blocks.append(text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```")
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = "".join(data["image/png"]).replace("\n", "")
                blocks.append(f'<img alt="figure" src="data:image/png;base64,{picture}">')
            elif "<table" in (table := "".join(data.get("text/html", ""))):
                blocks.append(f"<div>{table}</div>")
            else:
                blocks.append(f"```\n{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(blocks).replace("](../docs/", "](../")


def _members(kind, used):
    """Those that the manual or a docstring's example uses."""
    inner = _INNER_MEMBERS | ({"jump", "table"} if issubclass(kind, Model) else set())

    def has_example(member):
        return not isinstance(member, int | tuple) and ">>>" in (member.__doc__ or "")

    names = (x for x in dir(kind) if not x.startswith("_") and x not in inner)
    shown = [x for x in names if x in used or has_example(getattr(kind, x))]
    return list(dict.fromkeys(_CONTRACTS.get(kind, "").split() + shown))


def _reference():
    manual = "\n".join(
        page.read_text() for page in ROOT.glob("docs/*.md") if page.stem not in _INNER_PAGES
    )
    used, blocks = set(re.findall(r"[.`](\w+)", manual)), ["# API reference"]
    for name in hj.__all__:
        value = getattr(hj, name)
        members = getattr(value, "__all__", [])
        if inspect.isclass(value) and not issubclass(value, Exception):
            members = _members(value, used)
        options = {"members": members or False, "inherited_members": members or False}
        blocks.append(f"::: hawkes_jax.{name}\n    options: {json.dumps(options)}")
    return "\n\n".join(blocks)


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "reference.md": _reference(),
        **{f"notebooks/{x.stem}.md": _notebook(x) for x in ROOT.glob("notebooks/*.ipynb")},
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    inside = "../" * page.file.src_uri.count("/")
    return re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb", rf"]({inside}\1.md", markdown)
