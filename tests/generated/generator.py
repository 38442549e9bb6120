"""Writes small random Pyro models, as source text, so that a fault can be read and run again.

Each piece is tried as it is written, on values drawn from the model so far, and is dropped if it fails.
Observations are drawn then too, so the posterior always has some mass.
"""

import random
import re
import textwrap
import warnings

import pyro
import torch
import vocabulary as words
from pyro.poutine.messenger import Messenger

SIZE = 4
_DATA = re.compile(r"<data (\w+)>")


class _Trial(Messenger):
    """Draws every site with validation on, and keeps the draws that will stand as data."""

    def __init__(self):
        super().__init__()
        self.values = {}

    def _pyro_post_sample(self, message):
        law, value = message["fn"], message["value"]
        if isinstance(law, torch.distributions.Distribution):
            if not (value.double().abs() < 1e3).all() or not law.log_prob(value).isfinite().all():
                raise ValueError
            self.values[message["name"]] = value.clone()


def _literal(value):
    if value.is_floating_point():
        return f"T({value.tolist()})"
    return f"T({value.tolist()}, dtype={value.dtype})"


class Writer:
    def __init__(self, seed):
        self.random, self.seed = random.Random(seed), seed
        self.dtype = self.random.choice([torch.float32, torch.float64])
        #: With only labels for latents, the posterior can be enumerated.
        self.finite = self.random.random() < 0.2
        self.lines, self.names, self.scalars, self.vectors, self.count = [], dict(words.NAMES), [], [], 0

    def fresh(self, stem):
        self.count += 1
        return f"{stem}{self.count}"

    def chance(self, probability):
        return self.random.random() < probability

    def fill(self, template, pool):
        """Most values are made to suit their place. A few are not, so that parameters can be invalid."""

        def value(match):
            kind = match[1]
            if kind == "v":
                return self.random.choice(self.vectors)
            if not pool or (kind != "i" and self.chance(0.3)):
                number = {"r": self.random.uniform(-1, 1), "p": self.random.uniform(0.3, 2), "i": 1}
                return f"T({round(number.get(kind, self.random.uniform(0.1, 0.9)), 2)})"
            name = self.random.choice(pool[-4:])
            if kind == "i":
                return self.random.choice(
                    [f"{name}.long()", f"({name} > 0.3).long()", f"{name}.round().long()"]
                )
            if kind == "r":
                return self.random.choice([name, f"{name}.tanh()"])
            if self.chance(0.15):
                return f"(0.5 + 0.3 * {name})"
            return (
                f"(0.3 + F.softplus({name}.clamp(max=3)))"
                if kind == "p"
                else f"{name}.clamp(-4, 4).sigmoid()"
            )

        return re.sub(r"\{([rpuiv])\}", value, template)

    def law(self, pool, latent, vectors=True):
        families = [words.CONTINUOUS] * 3 + [words.LABELS, words.COUNTS] + [words.VECTORS] * vectors
        family = words.LABELS if latent and self.finite else self.random.choice(families)
        return self.fill(self.random.choice(family), pool), family is words.VECTORS

    def latent(self, name, label, pool):
        """A line that makes `name` a float tensor with the shape of the site's batch."""
        law, vector = self.law(pool, latent=True)
        flat = (".flatten(-2)[..., -2]" if "LKJ" in law or "Wishart" in law else "[..., 0]") * vector
        return f"{name} = 1.0 * pyro.sample({label}, {law}){flat}"

    def observed(self, pool, step=""):
        name, (law, _) = self.fresh("y"), self.law(pool, latent=False)
        label = f'f"{name}_{{t}}"' if step else f'"{name}"'
        return f"pyro.sample({label}, {law}<data {name}>)"

    def weighted(self, line):
        """The line, perhaps under a mask or a scale."""
        mask = str([self.chance(0.7) for _ in range(SIZE)])
        handlers = [f"mask(mask=T({mask}))", "scale(scale=0.5)", "scale(scale=T([1.0, 2.0, 0.5, 1.0]))"]
        if self.vectors:
            handlers.append(f"mask(mask={self.random.choice(self.vectors)} > 0)")
        return f"with pyro.poutine.{self.random.choice(handlers)}:\n    {line}" if self.chance(0.3) else line

    def attempt(self, text, scalars=(), vectors=()):
        names, trial = dict(self.names), _Trial()
        try:
            with warnings.catch_warnings(action="ignore"), pyro.validation_enabled(), trial:
                exec(_DATA.sub("", text), names)
            for name, shape in [(name, ()) for name in scalars] + [(name, (SIZE,)) for name in vectors]:
                if names[name].shape != shape or not (names[name].abs() < 1e3).all():
                    return False
        except (ArithmeticError, IndexError, NotImplementedError, RuntimeError, ValueError):
            return False

        def data(match):
            if match[1] in trial.values:
                return f", obs={_literal(trial.values[match[1]])}"
            steps = [value for name, value in trial.values.items() if name.startswith(match[1] + "_")]
            return f", obs={_literal(torch.stack(steps))}[t]"

        self.lines.append(_DATA.sub(data, text))
        self.names, self.scalars, self.vectors = names, [*self.scalars, *scalars], [*self.vectors, *vectors]
        return True

    def parameter(self):
        name = self.fresh("a")
        return self.attempt(self.latent(name, f'"{name}"', self.scalars), scalars=[name])

    def operation(self):
        name, family = self.fresh("b"), self.random.choice([words.ELEMENTWISE, words.ACROSS, words.IN_PLACE])
        template = self.random.choice(family)
        if not self.vectors or (family is words.ELEMENTWISE and self.chance(0.4)):
            template = self.random.choice(words.ELEMENTWISE)
            return self.attempt(f"{name} = {self.fill(template, self.scalars)}", scalars=[name])
        if family is words.IN_PLACE:
            start = self.random.choice([f"{self.random.choice(self.vectors)}.clone()", "torch.zeros(4)"])
            lines = [self.fill(self.random.choice(family), []) for _ in range(2)]
            return self.attempt("\n".join([f"x = {start}", *lines, f"{name} = x"]), vectors=[name])
        return self.attempt(
            f"{name} = {self.fill(template, self.scalars[-1:] + self.vectors)}", vectors=[name]
        )

    def plate(self):
        pool, lines, made = self.scalars[-2:] + self.vectors[-1:], [], []
        for _ in range(1 if self.finite else self.random.choice([1, 1, 2])):
            made.append(self.fresh("z"))
            lines.append(self.latent(made[-1], f'"{made[-1]}"', pool + made[:-1]))
        if not self.finite and self.chance(0.15):
            made.append(self.fresh("m"))
            law, mask = self.law(pool, latent=True, vectors=False)[0], [True, False, True, self.chance(0.5)]
            lines.append(f'{made[-1]} = 1.0 * pyro.sample("{made[-1]}", {law}<data {made[-1]}>)')
            lines[-1] = lines[-1][:-1] + f"<mask {mask}>)"
        if self.chance(0.7):
            made.append(self.fresh("b"))
            lines.append(f"{made[-1]} = {self.fill(self.random.choice(words.ELEMENTWISE), pool + made[:-1])}")
        if self.chance(0.7):
            lines.append(self.weighted(self.observed(pool[-1:] + made)))
        text = f'with pyro.plate("{self.fresh("plate")}", {SIZE}):\n' + textwrap.indent(
            "\n".join(lines), "    "
        )
        done = self.attempt(re.sub(r"<mask (.*?)>", "", text), vectors=made)
        for name, mask in re.findall(r"<data (\w+)><mask (.*?)>", text) if done else ():
            self.lines[-1] = re.sub(
                rf'("{name}".*)\)$', rf"\1, obs_mask=T({mask}))", self.lines[-1], flags=re.M
            )
        return done

    def loop(self):
        state, path, panel = self.fresh("s"), self.fresh("path"), not self.finite and self.chance(0.25)
        pool, new = [*self.scalars[-2:], state], self.fresh("e")
        lines = [self.latent(new, f'f"{new}_{{t}}"', pool)]
        mixed = self.fill(self.random.choice(words.ELEMENTWISE), [state, new])
        update = self.random.choice(
            [new, new, f"{state} + {new}", f"0.5 * {state} + {new}", f"{new} + ({mixed})"]
        )
        lines += [f"{state} = {update}", f"{path}.append({state})"]
        if self.chance(0.7):
            lines.append(self.observed([*self.scalars[-1:], state], step=True))
        text = f"for t in range({SIZE}):\n" + textwrap.indent("\n".join(lines), "    ")
        if panel:
            text = f'with pyro.plate("{self.fresh("plate")}", 2):\n' + textwrap.indent(text, "    ")
        stacked = f"{path} = torch.stack({path})" + "[:, 0]" * panel
        return self.attempt(f"{state}, {path} = T(0.2), []\n{text}\n{stacked}", vectors=[path])

    def observation(self):
        if not self.vectors or self.chance(0.3):
            return self.attempt(self.observed(self.scalars))
        if self.chance(0.2):
            value = self.fill(self.random.choice(words.ELEMENTWISE), self.vectors)
            return self.attempt(f'pyro.factor("{self.fresh("f")}", -({value}).abs())')
        line = self.weighted(self.observed(self.scalars[-1:] + self.vectors[-2:]))
        return self.attempt(
            f'with pyro.plate("{self.fresh("plate")}", {SIZE}):\n' + textwrap.indent(line, "    ")
        )

    def write(self):
        large = [self.plate, self.loop]
        pieces = [self.parameter] * self.random.choice([1, 1, 2]) + [self.operation] * self.chance(0.4)
        pieces += self.random.choices(large, k=self.random.choice([1] if self.finite else [0, 1, 1, 1, 2]))
        pieces += [self.operation] * self.random.choice([0, 1, 2]) + [self.observation]
        for piece in pieces:
            next((None for _ in range(30) if piece()), None)
        return "def model():\n" + textwrap.indent("\n".join(self.lines), "    ") + "\n"


def generate(seed):
    """The model's source, and the model. It sets torch's default type to the one that the model is for."""
    writer = Writer(seed)
    torch.set_default_dtype(writer.dtype)
    pyro.set_rng_seed(seed)
    source, names = writer.write(), dict(words.NAMES)
    exec(compile(source, f"<model {seed}>", "exec"), names)
    return f"# {writer.dtype}\n{source}", names["model"]
