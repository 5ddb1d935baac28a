"""MkDocs hooks: the README, the notebooks and the docstrings become pages of the site."""

import inspect
import json
import re
from pathlib import Path

from mkdocs.structure.files import File

import hawkes_jax as hj

ROOT = Path(__file__).parents[1]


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
            else:
                blocks.append(f"```\n{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(blocks).replace("](../docs/", "](../")


def _reference():
    """A class shows the members that the manual or a docstring's example uses."""
    manual = "\n".join(
        page.read_text() for page in ROOT.glob("docs/*.md") if page.stem not in _INNER
    )
    used, blocks = set(re.findall(r"[.`](\w+)", manual)), ["# API reference"]
    for name in hj.__all__:
        value = getattr(hj, name)
        members = getattr(value, "__all__", [])
        if inspect.isclass(value) and not issubclass(value, Exception):
            documented = (x for x in dir(value) if not x.startswith("_"))
            members = [
                x for x in documented if x in used or ">>>" in (getattr(value, x).__doc__ or "")
            ]
        options = {"members": members or False, "inherited_members": members or False}
        blocks.append(f"::: hawkes_jax.{name}\n    options: {json.dumps(options)}")
    return "\n\n".join(blocks)


_INNER = "developing", "extending"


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
