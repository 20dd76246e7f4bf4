"""Programs for the terms of a target, so that it can be bounded as a whole."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.errors import warn
from torch_rs.families.family import Family
from torch_rs.readers.function_families import Recorded, Searched
from torch_rs.readers.log_factor import LogFactor
from torch_rs.readers.unknown_family import Unknown
from torch_rs.recording.recording import NoProof
from torch_rs.targets.function_terms import frame_of, hull, some_point, translated, validated
from torch_rs.targets.target import Target


@torch.no_grad()
def recorded(term: Family, target: Target) -> Recorded:
    """The same kernel as a program. Raises `NoProof` where there is none."""
    if isinstance(term, Recorded):
        return term
    if isinstance(term, Searched):
        raise NoProof("has a factor without a proof")
    low, high = frame_of(target)
    if not isinstance(term, Unknown):
        factor, index = _kernel_of(term, point := some_point(low, high, target.discrete))
        program = factor.program(factor.record(point), hull(low, high))
        return Recorded.of(program, index, low, high, target.discrete)
    term.source.audit_support()
    function, notes = term.source.log_density, term.source.notes
    factor = LogFactor.of_function(
        function.function, function.shaped_point, len(target.event_shape), function.name
    )
    index, translation = (
        term.index * (factor.batch_shape.numel() > 1),
        translated(factor, notes, target),
    )
    term.source.reviews[:] = validated(translation, target, index)
    if translation.program is not None:
        return Recorded.of(translation.program, index, low, high, target.discrete)
    if notes.refuted and not notes.warned:
        notes.warned = True
        warn(f"{function.name} has no proved bound, because it {notes.given_up}.")
    raise NoProof(translation.flaw)


def _kernel_of(term: Family, point: Tensor) -> tuple[LogFactor, Tensor]:
    tensors = list(term.tensors())
    shape = torch.Size((term.num_factors, 1, max(tensor.shape[2] for tensor in tensors)))

    def kernel(x: Tensor, *values: Tensor) -> Tensor:
        supply = iter(values)
        with torch.no_grad():
            return (
                term.map(lambda _: next(supply)[None, None, None]).log_kernel(x[None, None]).sum()
            )

    index = torch.arange(shape.numel(), device=point.device).view(shape)
    return LogFactor(kernel, tensors, shape, point.to(WORK), "density"), index


def with_proved_bounds(target: Target, despite_promises: bool = False) -> Target:
    """Each unknown family that nothing was promised about becomes its program."""
    terms = list(target.terms)
    for place, term in enumerate(terms):
        if isinstance(term, Unknown) and (despite_promises or not term.bounds_cells):
            terms[place] = recorded(term, target)
    return replace(target, terms=terms)


def with_twins(target: Target) -> Target:
    """Each unknown family that nothing was promised about holds its program, if it has one."""
    terms = list(target.terms)
    for place, term in enumerate(terms):
        if isinstance(term, Unknown) and not term.bounds_cells:
            with suppress(NoProof, ValueError):
                terms[place] = replace(term, twin=recorded(term, target))
    return replace(target, terms=terms)


def with_proved_peaks(target: Target) -> Target:
    """Each unknown family gets the peak of its program, if it has one."""
    terms = list(target.terms)
    for place, term in enumerate(terms):
        if isinstance(term, Unknown) and not term.bounds_cells and term.given_peak is None:
            try:
                terms[place] = term = term.map(lambda tensor: tensor)
                term.given_peak = recorded(term, target).log_peak()
            except NoProof:
                continue
    return replace(target, terms=terms)
