"""Tests a chain against its own definition, on small runs.

Each statistical test is a bound on a tail that holds for any number of draws. Together they fail a
right chain with a probability of at most `FALSE_ALARM`.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_rs.chains.coalescence import forward_path
from torch_rs.engine.device import WORK, evenly, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.readers.constraint_edges import satisfies
from torch_rs.readers.staleness import identical

if TYPE_CHECKING:
    from torch_rs.chains.chain import Chain

FALSE_ALARM = 1e-6
_LEVEL = math.log(2 * 20_000 / FALSE_ALARM)  # for each of at most so many two-sided tests
_ELEMENTS, _COORDINATES, _STATES = 3, 24, 32  # that are looked at
_FEW, _FEWEST, _MOST, _NUMBERS = 200, 2000, 50_000, 1 << 21  # copies; numbers in all their states
_MOST_STEPS, _PATH_BYTES = 1024, 1 << 27
_FORGETTING, _LEAST_RUN = 8, 100  # a long run, in times that nine in ten coalesce in; its steps


def _fail(method: str, finding: str) -> ValueError:
    return ValueError(f"{method} is at fault: {finding}")


@torch.no_grad()
def check_chain(chain: "Chain", generator: Generator) -> None:
    size = chain.batch_shape.numel()
    generator = generator or fixed_generator(chain._example().device)
    for element in evenly(size, min(size, _ELEMENTS), chain.device):
        try:
            _Trial(chain, element, generator).run()
        except ValueError as error:
            if size > 1:
                error.add_note(f"That is for element {int(element)} of the flattened batch.")
            raise


class _Trial:
    def __init__(self, chain: "Chain", element: Tensor, generator: torch.Generator) -> None:
        self.chain, self.element, self.generator = chain, element, generator
        state = self._copies(1).start(1)
        self.count = min(max(_NUMBERS // state.numel(), _FEWEST), _MOST)
        self.state_bytes, self.event_shape = state.nbytes, chain._example().shape

    def _copies(self, count: int) -> "Chain":
        return self.chain.select(self.element.expand(count).clone())

    def run(self) -> None:
        self._require_protocol()
        lengths = self._lengths()
        reference = self._long_run(max(_FORGETTING * lengths[-1], _LEAST_RUN))
        self._require_density(reference)
        for steps in lengths:
            if (finding := _difference(self._accepted(steps), reference)) is not None:
                raise _fail(
                    "step_back",
                    f"it is not the reversal of step. With paths of length {steps}, {finding}. It "
                    "must draw its random numbers given the path, undo a step's parts in the "
                    "opposite order, and keep every state in the cover until coalesced is true.",
                )

    # Single runs

    def _covers(self, chain: "Chain", path: list[Tensor]) -> Iterator[tuple[Any, Tensor]]:
        """Each with the state of the path that it must hold."""
        yield (cover := chain.everywhere(path[-1])), path[-1]
        for later, earlier in zip(path[:0:-1], path[-2::-1], strict=True):
            poll()
            yield (cover := chain.step_back(cover, later, earlier, self.generator)), earlier

    def _values(self, chain: "Chain", state: Tensor, count: int) -> Tensor:
        return chain.decode(state).reshape(count, -1)

    def _require_protocol(self) -> None:
        chain, seed = self._copies(_FEW), self.generator.get_state()
        if not identical(start := chain.start(_FEW), chain.start(_FEW)):
            raise _fail("start", "its state differs between calls. It must be a fixed one.")
        if len(self._values(chain, start, _FEW).unique(dim=0)) > 1:
            raise _fail("start", "its copies differ. They must all have one fixed state.")

        def twice(name: str, call: Callable[[], Any], *states: Tensor) -> Any:
            before, found = [state.clone() for state in states], []
            for _ in range(2):
                self.generator.set_state(seed)
                found.append(call())
                if not all(map(identical, before, states)):
                    raise _fail(name, "it overwrites a state of the path. Work on a copy.")
            pairs = zip(*map(tree_leaves, found), strict=True)
            if not all(identical(*pair) for pair in pairs if isinstance(pair[0], Tensor)):
                raise _fail(name, "a seed does not repeat it. Draw from its generator alone.")
            return found[0]

        later = twice("step", lambda: chain.step(start, self.generator), start)
        if (later.shape, later.dtype) != (start.shape, start.dtype):
            raise _fail("step", "its result differs from start's in its shape or its dtype.")

        def back() -> Any:
            return chain.step_back(chain.everywhere(later), later, start, self.generator)

        done = chain.coalesced(twice("step_back", back, start, later))
        if not (isinstance(done, Tensor) and (done.shape, done.dtype) == ((_FEW,), torch.bool)):
            raise _fail("coalesced", "it must return one boolean for each copy.")

    def _lengths(self) -> list[int]:
        """Short paths show the most. The last is one of which nine in ten coalesce."""
        chain, lengths, steps = self._copies(_FEW), [], 1
        while steps <= _MOST_STEPS:
            witness, path = _Witness(), forward_path(chain, _FEW, steps, self.generator)
            for cover, state in self._covers(chain, path):
                done = chain.coalesced(cover)
                witness.note(cover, state, done)
            if (share := float(done.double().mean())) > 0:
                witness.require_path()
            lengths += [steps] * (share > 0.02)
            if share >= 0.9:
                return sorted({*lengths[:3], steps})
            steps = max(steps + 1, steps * 3 // 2)
        raise _fail(
            "coalesced",
            f"it is true for only {share:.0%} of the paths of {len(path) - 1:,} steps. Unless it "
            "or step_back is wrong, the chain is too slow to check: take a smaller case.",
        )

    def _accepted(self, steps: int) -> Tensor:
        parts = []
        for span in spans(self.count, _PATH_BYTES // (steps * self.state_bytes)):
            chain = self._copies(count := span.stop - span.start)
            path = forward_path(chain, count, steps, self.generator)
            ((cover, _),) = deque(self._covers(chain, path), 1)
            parts.append(self._values(chain, path[-1], count)[chain.coalesced(cover)])
        return torch.cat(parts)

    def _long_run(self, steps: int) -> Tensor:
        chain = self._copies(self.count)
        state = chain.start(self.count)
        for _ in range(steps):
            poll()
            state = chain.step(state, self.generator)
        return self._values(chain, state, self.count)

    # The density

    def _log_density(self, values: Tensor, inside: Tensor) -> Tensor:
        """`inside` stands in for the values outside the support."""
        chain, batch, event = self.chain, self.chain.batch_shape, self.event_shape
        values, inside = (own.view(-1, *event) for own in (values, inside))
        ok = torch.ones_like(values.flatten()[: len(values)], dtype=torch.bool)
        if chain.support is not None:
            ok = satisfies(chain.support, values, len(event))
        safe = torch.where(ok.view(-1, *[1] * len(event)), values, inside)
        parts = []
        for rows in spans(len(safe), _NUMBERS // (batch.numel() * event.numel())):
            points = safe[rows].view(-1, *[1] * len(batch), *event).expand(-1, *batch, *event)
            parts.append(chain.log_density(points).reshape(len(points), -1)[:, self.element])
        return torch.cat(parts).to(WORK).masked_fill(~ok, -math.inf)

    def _require_density(self, draws: Tensor) -> None:
        try:
            logs = self._log_density(draws, draws)
        except NotImplementedError:
            return
        if not logs.isfinite().all():
            raise _fail("step", "it reaches states outside the support, or without a density.")
        is_discrete = not draws.is_floating_point() or 10 * len(draws[:, 0].unique()) < len(draws)
        if (place := self._imbalance(draws, logs, is_discrete)) is not None:
            raise _fail(
                "step or log_density",
                f"a long forward run does not follow the density, in coordinate {place}.",
            )
        if is_discrete:
            self._require_normaliser(draws, logs)

    def _imbalance(self, draws: Tensor, logs: Tensor, is_discrete: bool) -> int | None:
        """Of a state and its twin, which differs in one coordinate, each is seen by its density.

        Other draws say where the twin is: two values change places, or one is mirrored.
        """
        others, x = draws.tensor_split([len(draws) // 5])
        logs, rows = logs[len(others) :], torch.arange(len(x), device=x.device)
        places = evenly(x.shape[1], min(x.shape[1], _COORDINATES), x.device)
        for place in places.cpu().tolist():
            picks = torch.randint(
                len(others), (2, len(x)), generator=self.generator, device=x.device
            )
            (first, second), own, twin = others[picks, place], x[:, place], x.clone()
            swapped = torch.where(own == first, second, torch.where(own == second, first, own))
            twin[rows, place] = swapped if is_discrete else first + second - own
            chance = (logs - self._log_density(twin, x)).sigmoid()  # of being the one that is seen
            is_upper, moved = own > twin[:, place], own != twin[:, place]
            upper = torch.where(is_upper, chance, 1 - chance)
            residual, variance = is_upper.to(WORK) - upper, upper * (1 - upper)
            for weight in (moved, moved * (upper - 0.5).sign(), moved & (upper > 0.5)):
                excess, spread = (weight * residual).sum(), (weight * weight * variance).sum()
                if excess**2 > 2 * _LEVEL * (spread + excess.abs() / 3):  # Bernstein's inequality
                    return place
        return None

    def _require_normaliser(self, draws: Tensor, logs: Tensor) -> None:
        try:
            whole = torch.as_tensor(self.chain.log_normalizer(), dtype=WORK, device=draws.device)
        except NotImplementedError:
            return
        best = logs[: len(logs) // 5].argmax()
        chance = (logs[best] - whole.expand(self.chain.batch_shape).flatten()[self.element]).exp()
        seen = (draws[len(logs) // 5 :] == draws[best]).all(1).to(WORK)
        if not len(seen) * _divergence(seen.mean(), chance) <= _LEVEL:
            raise _fail(
                "log_normalizer",
                f"it gives a state the probability {float(chance):.3g}, which a long forward run "
                f"has in {float(seen.mean()):.3g} of its copies.",
            )


def _divergence(share: Tensor, chance: Tensor) -> Tensor:
    """Times the count, it is the exponent of Chernoff's bound."""
    ones, zeros = (
        own.xlogy(own) - own.xlogy(p) for own, p in ((share, chance), (1 - share, 1 - chance))
    )
    return ones + zeros


def _difference(draws: Tensor, reference: Tensor) -> str | None:
    """A clause on an event that tells them apart. The events come from both sets as one."""
    both = torch.cat([draws, reference]).to(WORK)
    places = evenly(both.shape[1], min(both.shape[1], _COORDINATES), both.device)
    features = {f"coordinate {place}": both[:, place] for place in places.cpu().tolist()}
    centred = both - both.mean(0)
    features["the sum of the coordinates"] = both.sum(1)
    features["the sum of their successive products"] = (centred[:, 1:] * centred[:, :-1]).sum(1)
    names, events = [], []
    for name, values in features.items():
        levels = values.sort().values[evenly(len(values), 12, values.device)].unique()
        names += [f"{name} is at most {level:.4g}" for level in levels.cpu().tolist()]
        events.append(values[:, None] <= levels)
    _, kinds, counts = both.unique(dim=0, return_inverse=True, return_counts=True)
    common = counts.topk(min(len(counts), _STATES)).indices
    names += ["one of the common states occurs"] * len(common)
    seen = torch.cat([*events, kinds[:, None] == common], 1).to(WORK)
    ours, theirs = seen[: len(draws)].mean(0), seen[len(draws) :].mean(0)
    surprise = len(draws) * _divergence(ours, seen.mean(0))
    if not (surprise > _LEVEL).any():
        return None
    worst = int(surprise.argmax())
    first, second = (f"{float(shares[worst]):.1%}" for shares in (ours, theirs))
    return f"{names[worst]} in {first} of the draws, but in {second} of long forward runs"


class _Witness:
    """Looks for the path in a cover, if that has one of the usual forms.

    A form counts only if, by that reading, the covers with one state are the ones that coalesce.
    """

    def __init__(self) -> None:
        self.held: dict[str, bool] | None = None  # for each form that fits so far

    def note(self, cover: Any, state: Tensor, done: Tensor) -> None:
        readings = _readings(cover, state) if len(state) == len(done) else {}
        earlier = dict.fromkeys(readings, True) if self.held is None else self.held
        self.held = {
            form: earlier[form] and bool(holds.all())
            for form, (is_single, holds) in readings.items()
            if form in earlier and is_single.equal(done)
        }

    def require_path(self) -> None:
        if self.held and not any(self.held.values()):
            raise _fail(
                "step_back",
                f"the cover, read as {next(iter(self.held))}, loses the path. It must draw its "
                "random numbers given that they take later to earlier, and everywhere must "
                "cover all states.",
            )


def _readings(cover: Any, state: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """By each form that its shape allows: whether it has one state, and may have this one."""
    parts, count = tree_leaves(cover), len(state)
    if not all(isinstance(part, Tensor) for part in parts):
        return {}
    found, flat = {}, state.reshape(count, -1)
    if len(parts) == 2 and all((p.shape, p.dtype) == (state.shape, state.dtype) for p in parts):
        low, high = (part.reshape(count, -1) for part in parts)
        is_single = (low == high).all(1)  # only then can we tell, since any order may be meant
        found["two bounds"] = is_single, ~is_single | (low == flat).all(1)
    elif len(parts) == 1 and parts[0].dim() == state.dim() + 1 and len(own := parts[0]) == count:
        if (own.shape[2:], own.dtype) == (state.shape[1:], state.dtype):
            each = own.reshape(count, own.shape[1], -1)
            is_single = (each == each[:, :1]).flatten(1).all(1)
            found["a list of states"] = is_single, ~is_single | (each[:, 0] == flat).all(1)
        if (
            own.dtype == torch.bool
            and own.shape[:-1] == state.shape
            and not state.is_floating_point()
        ):
            marks = own.reshape(count, -1, own.shape[-1])
            at = flat[..., None] == torch.arange(own.shape[-1], device=own.device)
            found["a mask of states"] = (marks.sum(2) == 1).all(1), (marks & at).any(2).all(1)
    return found
