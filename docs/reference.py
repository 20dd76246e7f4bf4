"""Prints reference.md from the docstrings, so that it can be read without building the site."""

import inspect
import re
import textwrap

import torch_rs as rs
from torch_rs import distributed, plot
from torch_rs.distributions.diagnosis import Diagnosis

SECTIONS = {
    "Samplers": "Sampler Truncated Product Likelihood Factor Posterior ExactKernel Constrained "
    "Rejection GeneralizedRejection RatioOfUniforms AcceptanceComplement",
    "Markov chains": "Fill Ising Potts HardCore FiniteChain Chain",
    "Results and errors": "Run Diagnosis rao_blackwell_weights BoundError BudgetError",
}
NOT_BUILT_BY_USERS = (rs.Sampler, rs.Chain, rs.Run, Diagnosis, rs.BoundError, rs.BudgetError)


def members(kind):
    """Its own public, documented methods and properties. One that it overrides is told once."""
    inherited = dir(kind.__mro__[1]) if kind is not rs.Sampler else []
    owners = kind.__mro__[::-1] if kind is rs.Sampler else [kind]
    return {
        name: member
        for owner in owners
        if owner.__module__.startswith("torch_rs")
        for name in vars(owner)
        if not name.startswith("_") and name not in inherited
        if inspect.isroutine(member := getattr(kind, name)) or isinstance(member, property)
        if member.__doc__
    }


def signature(name, thing):
    if isinstance(thing, property) or thing in NOT_BUILT_BY_USERS:
        return name
    parameters = inspect.signature(thing).parameters.values()
    shown = [p for p in parameters if p.name != "self" and not p.name.startswith("_")]
    bare = [p.replace(annotation=p.empty) for p in shown]
    return f"{name}{inspect.Signature(bare)}"


def markdown(docstring):
    text, *parts = re.split(r"^(\w+):\n", inspect.cleandoc(docstring), flags=re.M)
    blocks = [text.strip()]
    for title, indented in zip(parts[::2], parts[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Examples":
            blocks.append(f"```pycon\n{body}\n```")
        elif title in ("Args", "Attributes"):
            items = re.sub(r"^([\w*]+):", r"- `\1`:", body, flags=re.M)
            blocks.append(items if title == "Args" else f"Attributes:\n\n{items}")
        elif title == "Raises":
            blocks.append(re.sub(r"^(\w+):", r"Raises `\1`:", body, flags=re.M))
        else:
            blocks.append(f"{title}: {body}")
    return "\n\n".join(blocks)


def entry(name, thing):
    call = signature(name, thing)
    blocks = [f"### {name}", *([f"`{call}`"] if call != name else []), markdown(thing.__doc__)]
    for own, member in members(thing).items() if inspect.isclass(thing) else ():
        blocks.append(f"**`{signature(f'.{own}', member)}`**  \n{markdown(member.__doc__)}")
    return blocks


def page():
    public = {name: getattr(rs, name) for name in rs.__all__} | {"Diagnosis": Diagnosis}
    blocks = [
        "# API reference",
        "<!-- Written by `make reference`. Edit the docstrings. -->",
        "The examples assume `import torch`, `import torch_rs as rs` and the names of "
        "`torch.distributions`.",
    ]
    for title, names in SECTIONS.items():
        blocks.append(f"## {title}")
        blocks += [block for name in names.split() for block in entry(name, public.pop(name))]
    assert not public, f"no section lists {list(public)}"
    for module in (plot, distributed):
        blocks += [f"## {module.__name__}", markdown(module.__doc__)]
        for name, thing in vars(module).items():
            own = inspect.isfunction(thing) and thing.__module__ == module.__name__
            blocks += entry(name, thing) if own and not name.startswith("_") else []
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    print(page(), end="")
