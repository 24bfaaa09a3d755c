"""Write docs/api.md from the docstrings: `python docs/build_api.py`."""

import enum
import inspect
import pathlib
import re

import stiefax as sx

PAGE = pathlib.Path(__file__).with_name("api.md")

SECTIONS = {
    "Solving": "minimize Result Status History with_gradient check_gradient GradientCheck",
    "Methods": "SteepestDescent LBFGS ConjugateGradient TrustRegion GradientFlow",
    "Step rules": "Constant Armijo BarzilaiBorwein",
    "Retractions": "PivotedCayley Cayley QR Polar",
    "Marks": "UnitVectors Flattened Scaled Generalized by_path",
    "Points": "random_point initializer project feasibility",
    "Gradients": "tangent multipliers embedded_gradient",
    "Critical points": "check_critical Criticality classify Classification",
    "Many starts": "multistart map_basins critical_points Landscape transitions Network",
    "Modules": "terms optim geodesics costs charts plot",
}


def prose(value: object) -> str:
    """Turn the sections of a docstring into Markdown lists."""
    text = re.sub(r"\n {8}", " ", inspect.getdoc(value))
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"\1:\n", text, flags=re.M)
    text = re.sub(r"^ {4}([\w*]+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {4}", "", text, flags=re.M)


def signature(value: object) -> str:
    full = inspect.signature(value)
    parameters = [x.replace(annotation=x.empty) for x in full.parameters.values()]
    return str(full.replace(parameters=parameters, return_annotation=full.empty))


def entry(name: str, value: object) -> list[str]:
    parts = [f"### `{name}`"]
    is_output = isinstance(value, enum.EnumType) or "Attributes:" in value.__doc__
    if callable(value) and not is_output:
        parts.append(f"`{name}{signature(value)}`")
    parts.append(prose(value))
    if inspect.ismodule(value):
        for member in value.__all__:
            parts += entry(f"{name}.{member}", getattr(value, member))
    elif is_output:
        for key, member in vars(value).items():
            if not key.startswith("_") and isinstance(member, property):
                parts.append(f"`.{key}`: {prose(member)}")
            elif not key.startswith("_") and inspect.isfunction(member):
                arguments = re.sub(r"self,? ?", "", signature(member))
                parts.append(f"`.{key}{arguments}`: {prose(member)}")
    return parts


def render() -> str:
    parts = [
        "# API reference",
        "The names on this page are the public interface; other modules are internal. "
        "`python docs/build_api.py` writes the page from the docstrings.",
    ]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts += entry(f"sx.{name}", getattr(sx, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
