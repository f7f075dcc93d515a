"""A Griffe extension that gives the public functions the signatures which their callers see."""

import importlib
import inspect

import griffe

from choicerank_spark.options import calls


class CallSignatures(griffe.Extension):
    """Shows the arguments of a function's `Call`, with `**options` for those that are flags."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        """Replace the one parameter that the source declares."""
        if not any("with_signature_of" in str(x.value) for x in func.decorators):
            return
        call = getattr(calls, str(func.parameters["call"].annotation))
        options = {x.name for x in call.option_fields()} - set(inspect.get_annotations(call))
        function = getattr(importlib.import_module(func.module.path), func.name)
        shown = [
            griffe.Parameter(
                x.name,
                annotation=x.annotation,
                kind=griffe.ParameterKind[x.kind.name.lower()],
                default=None if x.default is x.empty else repr(x.default),
            )
            for x in inspect.signature(function).parameters.values()
            if x.name not in options
        ]
        rest = griffe.Parameter("options", kind=griffe.ParameterKind.var_keyword, default="{}")
        func.parameters = griffe.Parameters(*shown, rest)
