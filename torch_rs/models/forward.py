"""Runs a model forward: some of its coordinates from their priors, given the others."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, drawing_from, drawing_privately
from torch_rs.models.latents import Placed, Site
from torch_rs.models.model_run import ModelRun
from torch_rs.models.model_survey import Structure
from torch_rs.readers.log_factor import REPLAYED, LogFactor, width_of
from torch_rs.recording.recorder import record
from torch_rs.recording.recording import NoProof, Recording


@dataclass
class Forward:
    recording: Recording  # from a point of the model to the new coordinates
    coordinates: Tensor

    @classmethod
    def of(
        cls, structure: Structure, factor: LogFactor, point: Tensor, coordinates: Tensor
    ) -> "Forward | None":
        """None unless all of those belong to priors that we can draw from, as recorded."""
        chosen = structure.by_site(
            torch.zeros_like(point, dtype=torch.bool).index_fill(0, coordinates, True)
        )
        drawn = {name: bool(own.all()) for name, own in chosen.items() if own.any()}
        if not all(structure.latents[name].drawable for name in drawn):
            return None

        def run(u: Tensor) -> Tensor:
            parts = structure.by_site(u)

            def choose(site: Site) -> Placed:
                name, latent = site.name, structure.latents[site.name]
                if name in drawn:
                    new = factor.cast(latent.draw(site))
                    parts[name] = new if drawn[name] else new.where(chosen[name], parts[name])
                return latent.place(parts[name], site)

            ModelRun(choose, u.new_zeros(())).of(structure.call)
            return torch.cat(list(parts.values()))[coordinates]

        try:
            with drawing_privately():
                return cls(record(run, [factor.cast(point)], random=True), coordinates)
        except NoProof:
            return None

    @cached_property
    def width(self) -> int:
        return width_of(self.recording)

    def draw(self, u: Tensor, generator: Generator) -> Tensor:
        """`(count, coordinates)`, for the model's points u."""
        with drawing_from(generator):
            chunks = u.split(max(1, REPLAYED // self.width))
            return torch.cat([self.recording.replay_many(chunk)[0] for chunk in chunks])
