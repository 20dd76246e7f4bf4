"""Which entries of a graph depend on which. A weight of exactly 0 is no dependence."""

import torch
from torch import Tensor

from torch_rs.engine.random import fixed_generator, uniform
from torch_rs.engine.segments import firsts_of
from torch_rs.program.affine import INPUT, Affine
from torch_rs.program.program import Node, ancestry
from torch_rs.program.rules.rule import Rule


def entries_behind(nodes: dict[int, Node], expressions: list[Affine]) -> dict[int, Tensor]:
    """For the unknown and each node, the entries that are needed: `(elements or 1, size)`."""
    needed: dict[int, Tensor] = {}

    def note(expression: Affine, rows: Tensor) -> None:
        for number, t in expression.terms.items():
            reached = t.transposed(rows.to(t.weights), (t.weights != 0).to(t.weights)) > 0
            needed[number] = reached | needed.get(number, False)

    for expression in expressions:
        note(expression, torch.ones_like(expression.offset[:1]))
    for number in sorted(ancestry(nodes, expressions), reverse=True):
        rule, args = nodes[number]
        if rule.mixes:
            needed[number] = needed[number].any(-1, keepdim=True).expand(needed[number].shape)
        for arg in args:
            note(arg, rows_behind(rule, needed[number], arg))
    return needed


def rows_behind(rule: Rule, entries: Tensor, arg: Affine) -> Tensor:
    """From a mask of a node's entries to one of its operand's, which may be shared or grouped."""
    if arg.size == 1 or rule.mixes:
        return entries.any(-1, keepdim=True).expand(*entries.shape[:-1], arg.size)
    return entries.repeat_interleave(arg.size // entries.shape[-1], -1)


def distinct_rows(expressions: list[Affine]) -> tuple[Tensor, Tensor]:
    """The first of each kind of row, in their order, and each row's kind."""
    tensors = [tensor.transpose(0, 1).flatten(1) for x in expressions for tensor in x.tensors()]
    for t in (t for x in expressions for t in x.terms.values() if t.columns is not None):
        tensors.append((t.listed() * (t.weights != 0).any(0)).to(t.weights))
    table = torch.cat(tensors, 1)
    mixers = uniform(table.shape[1:], table.device, fixed_generator(table.device))
    kinds = (table * mixers).sum(1).unique(return_inverse=True)[1]
    first, places = firsts_of(kinds)[kinds], torch.arange(len(table), device=table.device)
    return first.where((table == table[first]).all(1), places).unique(return_inverse=True)


def components(nodes: dict[int, Node], needed: dict[int, Tensor]) -> dict[int, Tensor]:
    """Labels for the `needed` entries, `(size,)` for each node, equal where those are linked.

    A label is the first linked entry of the unknown. It is -1 for entries that are not needed,
    and -2 for constant ones that are linked to no such entry.
    """
    numbers = sorted(needed)
    sizes = [len(needed[number]) for number in numbers]
    vertices = torch.arange(sum(sizes), device=needed[INPUT].device)
    own, edges = dict(zip(numbers, vertices.split(sizes), strict=True)), [vertices[:0].view(2, 0)]
    for number in numbers[1:]:
        (rule, args), entries = nodes[number], own[number][needed[number]]
        for arg in args if len(entries) else ():
            is_shared = arg.size == 1 or rule.mixes
            owners = entries[:1] if is_shared else own[number]
            owners = owners.repeat_interleave(arg.size // len(owners))
            for source, t in arg.terms.items():
                used = (t.weights != 0).any(0) & rows_behind(rule, needed[number], arg)[:, None]
                used = used & needed[source][t.listed()]
                rows, places = used.nonzero().unbind(1)
                edges.append(torch.stack([owners[rows], own[source][t.listed()[rows, places]]]))
                if is_shared and len(rows):
                    edges.append(torch.stack([entries, owners[:1].expand(len(entries))]))
    labels = _least_linked(vertices, torch.cat(edges, 1))
    labels = labels.masked_fill(labels >= sizes[0], -2)
    return {n: labels[own[n]].masked_fill(~needed[n], -1) for n in numbers}


def _least_linked(labels: Tensor, edges: Tensor) -> Tensor:
    """Roots take the least label across their edges, and pointers jump, until no edge is cut."""
    while edges.shape[1]:
        labels = labels.scatter_reduce(0, edges.amax(0), edges.amin(0), "amin")
        while not torch.equal(jumped := labels[labels], labels):
            labels = jumped
        edges = labels[edges]
        edges = edges[:, edges[0] != edges[1]]
    return labels
