"""How the API reference reads the docstrings."""

import re

import griffe


class Examples(griffe.Extension):
    """Only a section named "Examples" is set as code. In any other, >>> begins a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
