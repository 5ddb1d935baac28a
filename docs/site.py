"""MkDocs hooks: the README, the notebooks and the docstrings become pages of the site."""

import json
import re
import tomllib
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
            elif "<table" in (table := "".join(data.get("text/html", ""))):
                blocks.append(f"<div>{table}</div>")
            else:
                blocks.append(f"```\n{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(blocks).replace("](../docs/", "](../")


def _reference():
    listed, blocks = tomllib.loads((ROOT / "docs/members.toml").read_text()), ["# API reference"]
    for name in hj.__all__:
        members = listed.get(name, "").split() or getattr(getattr(hj, name), "__all__", False)
        options = {"members": members, "inherited_members": members}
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
