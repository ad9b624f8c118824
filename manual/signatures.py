"""The Griffe extension that shows a function's options as `help` does.

`takes_options` adds keywords and their descriptions when the module is imported, so the source
alone does not have them.
"""

import inspect
import pkgutil
import re
from typing import Any

import griffe


class DeclaredOptions(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if not any(d.callable_path.endswith(".takes_options") for d in func.decorators):
            return
        module = func.module.path
        function = pkgutil.resolve_name(f"{module}:{func.path.removeprefix(f'{module}.')}")
        func.parameters = griffe.Parameters(*map(as_griffe, parameters_of(function)))
        if func.docstring:
            func.docstring.value = inspect.getdoc(function)


def parameters_of(function: Any) -> list[inspect.Parameter]:
    """The function's parameters, with the options that it takes as `**keywords` spelt out."""
    parameters = dict(inspect.signature(function).parameters)
    for option in function.declared_options:
        keyword = inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=...)
        parameters.setdefault(option.name, keyword)
    return sorted(parameters.values(), key=lambda parameter: parameter.kind)


def as_griffe(parameter: inspect.Parameter) -> griffe.Parameter:
    """A parameter, with its types named without their modules."""
    shown = griffe.Parameter(parameter.name, kind=griffe.ParameterKind[parameter.kind.name.lower()])
    if parameter.annotation is not parameter.empty:
        shown.annotation = re.sub(r"\b(\w+\.)+", "", inspect.formatannotation(parameter.annotation))
    if parameter.default is not parameter.empty:
        shown.default = "..." if parameter.default is ... else repr(parameter.default)
    return shown
