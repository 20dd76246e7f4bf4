"""Runs a model forward: some of its coordinates from their priors, given the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, drawing_from, drawing_privately
from torch_rs.models.latents import Placed, Site
from torch_rs.models.model_survey import Structure
from torch_rs.readers.log_factor import REPLAYED, LogFactor, width_of
from torch_rs.recording.recorder import record
from torch_rs.recording.recording import NoProof, Recording


@dataclass
class Forward:
    recording: Recording  # from a point of one data set to its new coordinates
    batches: Sequence[Tensor]  # its other inputs
    coordinates: Tensor
    data_sets: Tensor  # that have any of them
    order: Tensor  # the coordinates' places among the new ones of those

    @classmethod
    def of(
        cls, structure: Structure, factor: LogFactor, point: Tensor, coordinates: Tensor
    ) -> "Forward | None":
        """None unless all of those belong to priors that we can draw from, as recorded.

        `point` is the first data set's. All data sets must have the same coordinates, or none.
        """
        data_sets, owners = (coordinates // len(point)).unique(return_inverse=True)
        columns, ranks = (coordinates % len(point)).unique(return_inverse=True)
        if len(coordinates.unique()) < len(data_sets) * len(columns):
            return None
        chosen = structure.by_site(
            torch.zeros_like(point, dtype=torch.bool).index_fill(0, columns, True)
        )
        drawn = {name: bool(own.all()) for name, own in chosen.items() if own.any()}
        if not all(structure.latents[name].drawable for name in drawn):
            return None

        def run(u: Tensor, *rows: Tensor) -> Tensor:
            parts = structure.by_site(u)

            def choose(site: Site) -> Placed:
                name, latent = site.name, structure.latents[site.name]
                if name in drawn:
                    new = factor.cast(latent.draw(site))
                    parts[name] = new if drawn[name] else new.where(chosen[name], parts[name])
                return latent.place(parts[name], site)

            structure.run_by(choose, u, *rows)
            return torch.cat(list(parts.values()))[columns]

        inputs = [factor.cast(point), *(batch[0] for batch in factor.args)]
        try:
            with drawing_privately():
                recording = record(run, inputs, random=True)
        except NoProof:
            return None
        return cls(recording, factor.args, coordinates, data_sets, owners * len(columns) + ranks)

    @cached_property
    def width(self) -> int:
        return width_of(self.recording) * len(self.data_sets)

    def draw(self, u: Tensor, generator: Generator) -> Tensor:
        """`(count, coordinates)`, for the model's points u."""
        recording, parts = self.recording, []
        with drawing_from(generator):
            for chunk in u.split(max(1, REPLAYED // self.width)):
                points = chunk.unflatten(1, (-1, recording.inputs[0].shape[0]))[:, self.data_sets]
                rows = recording.rows_for(self.batches, self.data_sets.repeat(len(chunk)))
                new = recording.replay_many(points.flatten(0, 1), *rows)[0]
                parts.append(new.reshape(len(chunk), -1)[:, self.order])
        return torch.cat(parts)
