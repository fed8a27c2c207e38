"""Show a docstring's `Example:` as code. Griffe does that only under the heading `Examples:`."""

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **unused: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
