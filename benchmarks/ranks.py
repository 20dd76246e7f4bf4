"""Two gloo ranks on this machine against one, with one thread each."""

import math
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks.harness import Contender, duration, heading, race, row
from benchmarks.products import cauchys, fits_cauchys
from torch_rs import distributed


def work(rank, folder):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    alone = dist.new_group([0])
    six, thousand = 10 * torch.rand(6), 10 * torch.rand(1000)

    def contender(group, own, count, gather):
        def draw():
            draws = None
            if group is None or rank == 0:
                draws = distributed.sample(cauchys(own), count, seed=0, gather=gather, group=group)
            dist.barrier()
            return draws

        return Contender("", draw, None if rank else fits_cauchys(own))

    cases = (six, 3 * 10**7, False), (thousand, 5 * 10**6, True)
    times = race(
        *(contender(group, *case) for case in cases for group in (alone, None)), slow=math.inf
    )
    if rank == 0:
        torch.save(times, Path(folder) / "times")
    dist.destroy_process_group()


def speed():
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (folder,), nprocs=2)
        times = torch.load(Path(folder) / "times")
    heading("Two ranks", "work", "one rank", "two", "speed-up")
    for name, one, two in (
        ("3e7 draws of six Cauchy factors, left on their ranks", *times[:2]),
        ("5e6 draws of 1,000 Cauchy factors, gathered", *times[2:]),
    ):
        row(name, duration(one), duration(two), f"{one / two:.2f}")
