"""A Griffe extension: show a docstring's doctest as code, and the `#:` comment of a field."""

import itertools
import re

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring and ">>>" in obj.docstring.value:
            obj.docstring.value = re.sub(
                r"(?ms)^>>>.*", r"```pycon\n\g<0>\n```", obj.docstring.value
            )

    def on_attribute_instance(self, *, attr, agent, **_):
        above = reversed(agent.code.splitlines()[: attr.lineno - 1])
        comment = [*itertools.takewhile(lambda line: line.startswith("#:"), map(str.strip, above))]
        if comment:
            attr.docstring = griffe.Docstring(
                " ".join(line[3:] for line in comment[::-1]), parent=attr
            )
