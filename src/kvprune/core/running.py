"""One forward pass: first its plan, which does all that it can before the model runs, and then each layer."""

from collections.abc import Callable, Sequence
from itertools import product

from torch import Tensor

from kvprune.core import pins, rounding
from kvprune.core.arena import Growth
from kvprune.core.chunk import Changing, Chunk, Work
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Planned, Scorer, Tokens
from kvprune.core.room import Room
from kvprune.core.schedule import Schedule
from kvprune.core.stack import Stack
from kvprune.errors import KVPruneError

Choose = Callable[[LayerCache, Scorer], Backend]


class Backends:
    """Each is chosen once a stack's queries have shown how many share a key. A cache's copies share them."""

    def __init__(self) -> None:
        self.groups: dict[tuple[int, ...], int] = {}
        self.chosen: dict[tuple[object, ...], Backend] = {}

    def of(self, layer: LayerCache, choose: Choose, scorer: Scorer) -> Backend:
        layer.group = self.groups[layer.indices]
        key = layer.indices, layer.device, layer.schema.exact_codec.dtype, layer.paged.size, layer.group
        if key not in self.chosen:
            self.chosen[key] = choose(layer, scorer)
        return self.chosen[key]


class Pass:
    def __init__(
        self, chunk: Chunk, stacks: Sequence[Stack], backends: Backends, choose: Choose, growth: Growth
    ) -> None:
        """Shifts and evicts for all layers at once, and gives out the chunk's pages."""
        self.chunk, self._stacks, self._growth = chunk, stacks, growth
        self._backends, self._choose = backends, choose
        self._scorer, self._first_exact = chunk.plan.scorer, chunk.plan.first_exact
        if chunk.shifts.any() and (chunk.shifts[0] != chunk.shifts[1]).any():
            for stack in stacks:
                stack.shift(chunk.before, *chunk.shifts)
        if chunk.ahead is not None:
            self._do(chunk.ahead)
        lends = not (chunk.decodes or chunk.plan.spec.shares_keys)
        self._rooms = self._open(chunk.unusual, lends) if chunk.unusual else []
        # Of each layer: its stack, and its number there.
        self.places = {index: (at, n) for at, own in enumerate(stacks) for n, index in enumerate(own.indices)}

    def _backend(self, layer: LayerCache) -> Backend:
        return self._backends.of(layer, self._choose, self._scorer)

    def attend(self, index: int, tokens: Tokens) -> Tensor:
        at, number = self.places[index]
        stack, room, output = self._stacks[at], self._rooms[at] if self._rooms else None, None
        if tokens.query.device != stack.whole.device:
            raise KVPruneError("The model has moved to another device than its cache's. Make a new cache.")
        self._backends.groups[stack.indices] = tokens.query.shape[1] // stack.spec.heads
        if room is not None:
            room.enter(number)
        for action in self.chunk.work.actions:
            layer = (room or stack).layer(number, action.wide)
            if isinstance(action, Changing):
                if tokens.vectors is not None:
                    rounding.change(layer, self._scorer, action)
                continue
            backend, own = self._backend(layer), action.of(stack.spec, self._first_exact)
            if tokens.vectors is None:  # a layer that borrows keys only attends
                output = backend.attend(layer, own.steps[0], tokens, output)
            else:
                marked = pins.store(layer, own, tokens) if self.chunk.pins else tokens
                output = self._scorer.read(layer, backend, own, marked, output)
        if room is not None:
            room.leave(number)
        return tokens.query.float() if output is None else output

    def planned(self) -> list[Planned] | None:
        """In place of `attend`: each stack's part of a decode step, if a graph can hold it."""
        (schedule, *others), scorer, found = self.chunk.work.actions, self._scorer, []
        if others or not isinstance(schedule, Schedule) or not self.chunk.decodes:
            return None
        if schedule.forgets or self.chunk.pins or scorer.token_by_token:
            return None
        for stack in self._stacks:
            layer, (step,) = stack.layer(0, schedule.wide), schedule.of(stack.spec, self._first_exact).steps
            if not (
                own := stack.indices in self._backends.groups and self._backend(layer).planned(layer, step)
            ):
                return None
            found.append(own)
        return found

    def finish(self) -> None:
        for action, stack in product(self.chunk.work.actions, self._stacks):
            if self.chunk.decodes and isinstance(action, Schedule):
                layers = stack.views(stack.whole.numbers, action.sequences, action.wide)
                self._scorer.stepped(layers, action.of(stack.spec, self._first_exact))
        self._close(self._rooms)
        if self.chunk.afterwards is not None:
            self._do(self.chunk.afterwards)

    def _open(self, work: Work, lends: bool) -> list[Room]:
        rooms = [Room(stack, work, self._growth, lends) for stack in self._stacks]
        for room in rooms:  # now that no page will move
            room.lend()
        return rooms

    def _close(self, rooms: list[Room]) -> None:
        for room in rooms:
            room.release()
        while rooms:
            rooms.pop().close()

    def _do(self, work: Work) -> None:
        """Work without tokens. One eviction serves all layers of a stack, unless each must be lent room."""
        for room in (rooms := self._open(work, True)):
            stack, numbers = room.stack, room.stack.whole.numbers
            if (
                room.lends or self._scorer.kernel_rule(stack.indices) is None
            ):  # a policy's code sees one layer
                for number in numbers:
                    room.enter(number)
                    for action in work.actions:
                        self._act(action, room.layer(number, action.wide))
                    room.leave(number)
                continue
            for action in work.actions:
                at_once = isinstance(action, Schedule) and self._backend(stack.whole).frugal
                layers = [stack.whole] if at_once else stack.views(numbers, action.sequences, action.wide)
                for layer in layers:
                    self._act(action, layer)
        self._close(rooms)

    def _act(self, action: Schedule | Changing, layer: LayerCache) -> None:
        if isinstance(action, Changing):
            rounding.change(layer, self._scorer, action)
        else:
            self._backend(layer).run(layer, action.of(layer.spec, self._first_exact), None, None)
