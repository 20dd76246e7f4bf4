"""Prints the tables of docs/performance.md."""

import argparse

import torch

from benchmarks import (
    blocks,
    chains,
    everyday,
    hierarchies,
    likelihoods,
    loops,
    memory,
    normal_boxes,
    posteriors,
    products,
    ranks,
    scaling,
    small_calls,
    threads,
    truncation,
    workflow,
)

TABLES = {
    "products": products.speed,
    "likelihoods": likelihoods.speed,
    "posteriors": posteriors.speed,
    "workflow": workflow.speed,
    "dimensions": posteriors.dimensions,
    "hierarchies": hierarchies.speed,
    "groups": hierarchies.sizes,
    "counts": hierarchies.counts,
    "awkward": everyday.awkward,
    "proofs": everyday.failed_proofs,
    "models": everyday.what_works,
    "blocks": blocks.speed,
    "truncation": truncation.speed,
    "boxes": normal_boxes.speed,
    "chains": chains.speed,
    "cold": chains.cold,
    "reach": chains.reach,
    "gradients": products.gradients,
    "loops": loops.speed,
    "gibbs": loops.gibbs,
    "scaling": scaling.speed,
    "threads": threads.speed,
    "ranks": ranks.speed,
    "memory": memory.usage,
    "small": small_calls.speed,  # last, since importing TorchRL patches torch's transforms
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of: {', '.join(TABLES)}")
    parser.add_argument("--device", default="cpu", help="for the tables of speed")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.device != "cpu":
        torch.set_default_device(arguments.device)
    for name in arguments.tables or TABLES:
        torch.manual_seed(0)
        TABLES[name]()
