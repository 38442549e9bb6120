"""A recursion, run as a loop within one step of a tape. Its gradient is a loop backwards through time."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..gradients import differentiating, leaf, vector_jacobian_product
from ..staging import Looped, stage
from ..tape import Tape


@dataclasses.dataclass(eq=False)
class LoopStep:
    """Runs `body` `count` times.

    Its arguments are, in order, the initial carried values, the inputs that change with the step, and the
    inputs that do not.
    """

    body: Tape
    count: int
    #: Each argument's shape, or the argument itself if it is a constant. `carried` and `changing` are the
    #: positions at which the first two sorts of argument end.
    forms: list[torch.Size | Tensor]
    carried: int
    changing: int

    def __call__(self, *args: Tensor) -> list[Tensor]:
        varying = [(arg, form) for arg, form in zip(args, self.forms) if not isinstance(form, Tensor)]
        batch = np.broadcast_shapes(*[arg.shape[: arg.dim() - len(form)] for arg, form in varying])
        rows = [arg.expand(*batch, *form).reshape(math.prod(batch), *form) for arg, form in varying]
        if torch.is_grad_enabled() and any(row.requires_grad for row in rows):
            stacks = _Reversible.apply(self, *self._all(rows))
        else:
            stacks = stage().batched(self, lambda *rows: self.forward(self._all(rows))[0], rows)
        return [stack.unflatten(0, batch) for stack in stacks]

    def _all(self, rows: Sequence[Tensor]) -> list[Tensor]:
        given, count = iter(rows), len(rows[0])
        args = [form[None] if isinstance(form, Tensor) else next(given) for form in self.forms]
        return [arg.expand(count, *arg.shape[1:]) for arg in args[: self.carried]] + args[self.carried :]

    def _columns(self, args: Sequence[Tensor]) -> list[Tensor]:
        return [arg.transpose(0, 1) for arg in args[self.carried : self.changing]]

    def forward(self, args: Sequence[Tensor], keep: bool = False) -> tuple[list[Tensor], Sequence[Tensor]]:
        """The outputs `[row, step, ...]`, and if asked to `keep` them the carries `[step, row, ...]`."""
        count = len(args[0])

        def step(_: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            results = [
                each.expand(count, *each.shape[1:])
                for each in self.body(*carry, *inputs, *args[self.changing :])
            ]
            return results[: self.carried], [*results[self.carried :], *(carry if keep else ())]

        stacks = stage().recur(step, args[: self.carried], self._columns(args), self.count)[1]
        outputs = len(stacks) - keep * self.carried
        return [stack.transpose(0, 1) for stack in stacks[:outputs]], stacks[outputs:]

    def backward(
        self,
        args: Sequence[Tensor],
        carries: Sequence[Tensor],
        weights: Sequence[Tensor],
        needed: Sequence[bool],
    ) -> list[Tensor | None]:
        """The gradient for each `needed` argument. Each step is recomputed from its carry."""
        real = [
            i for i, arg in enumerate(args) if arg.is_floating_point() and (needed[i] or i < self.carried)
        ]
        passed, stacked = (
            [i for i in real if not self.carried <= i < self.changing],
            [i for i in real if self.carried <= i < self.changing],
        )

        def step(_: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            totals = dict(zip(passed, carry))
            with differentiating():
                now = [
                    leaf(arg) if i in real else arg.detach()
                    for i, arg in enumerate([*inputs[: self.changing], *args[self.changing :]])
                ]
                results = self.body(*now)
                later = [totals.get(i) for i in range(self.carried)] + list(inputs[self.changing :])
                read = [result for result, weight in zip(results, later) if weight is not None]
                cotangents = [weight for weight in later if weight is not None]
                gradients = dict(
                    zip(
                        real, vector_jacobian_product(read, cotangents, [now[i] for i in real], guarded=False)
                    )
                )
            return [gradients[i] if i < self.carried else totals[i] + gradients[i] for i in passed], [
                gradients[i] for i in stacked
            ]

        columns = [*carries, *self._columns(args), *[weight.transpose(0, 1) for weight in weights]]
        zeros = [torch.zeros_like(args[i]).detach() for i in passed]
        totals, stacks = stage().recur(step, zeros, [column.flip(0) for column in columns], self.count)
        found = dict(zip(passed, totals)) | {
            i: stack.flip(0).transpose(0, 1) for i, stack in zip(stacked, stacks)
        }
        return [found[i] if needed[i] else None for i in range(len(args))]


class _Reversible(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, loop: LoopStep, *args: Tensor) -> tuple[Tensor, ...]:
        context.loop, context.args = loop, [arg.detach() for arg in args]
        outputs, context.carries = loop.forward(context.args, keep=True)
        return tuple(output.clone() for output in outputs)

    @staticmethod
    def backward(context: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.loop.backward(
            context.args, context.carries, weights, context.needs_input_grad[1:]
        )
