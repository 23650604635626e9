"""Random models, kept as recipes that can be indexed, reordered and rescaled."""

import dataclasses
import math

import torch
from hypothesis import strategies as st

import pyro_ph as ph
from pyro_ph import transforms

BATCH_SHAPES = [(1,), (3,), (2, 1), (2, 3)]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def decades(low, high):
    """Numbers from 10 ** low to 10 ** high, on a grid, so that ties and near ties both occur."""
    return st.integers(round(16 * low), round(16 * high)).map(lambda k: 10 ** (k / 16))


def arrays(elements, shape):
    size = math.prod(shape)
    return st.lists(elements, min_size=size, max_size=size).map(lambda x: tensor(x).reshape(shape))


SHAPE, SCALE = decades(-0.5, 0.7), decades(-3, 3)
XI = st.sampled_from([0.0, 1e-9, -1e-9, 0.05, -0.05, 0.3, -0.3, 1.0, -1.0, 1.5])
FAMILIES = {
    "ph": (ph.PhaseType, transforms.Identity, {}),
    "pareto": (ph.MatrixPareto, transforms.Pareto, {"beta": SCALE}),
    "weibull": (ph.MatrixWeibull, transforms.Weibull, {"beta": SHAPE}),
    "gompertz": (ph.MatrixGompertz, transforms.Gompertz, {"beta": SCALE}),
    "lognormal": (ph.MatrixLognormal, transforms.Lognormal, {"beta": SHAPE}),
    "loglogistic": (ph.MatrixLogLogistic, transforms.LogLogistic, {"scale": SCALE, "beta": SHAPE}),
    "gev": (
        ph.MatrixGEV,
        transforms.GEV,
        {"loc": st.integers(-3, 3), "scale": decades(-1, 1), "xi": XI},
    ),
}
# The dimensions of each parameter that run over the phases; rewards have one more after them.
PHASE_DIMS = {"probs": [-1], "jumps": [-2, -1], "exits": [-1], "rewards": [-2]}


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A transform's parameters are named for their coordinate, as in "beta 0"."""

    families: tuple
    parameters: dict
    first_block: int = 0

    def shape_of(self, j):
        return {name: self.parameters[f"{name} {j}"] for name in FAMILIES[self.families[j]][2]}

    def build(self):
        p, k = self.parameters, self.first_block
        probs, jumps, exits = p["probs"], p["jumps"], p["exits"]
        if len(self.families) == 1:
            extras = {name: p[name] for name in ("rate", "atom") if name in p}
            kind = FAMILIES[self.families[0]][0]
            return kind.from_rates(probs, jumps, exits, **self.shape_of(0), **extras)
        if k:
            kinds = ph.BivariatePhaseType, ph.BivariateIPH
            blocks = jumps[..., :k, :k], jumps[..., :k, k:], jumps[..., k:, k:]
            pieces = probs[..., :k], *blocks, exits[..., k:]
        else:
            kinds, pieces = (
                (ph.MPHStar, ph.InhomogeneousMPHStar),
                (probs, jumps, exits, p["rewards"]),
            )
        if set(self.families) == {"ph"}:
            return kinds[0].from_rates(*pieces)
        maps = [FAMILIES[family][1](**self.shape_of(j)) for j, family in enumerate(self.families)]
        return kinds[1].from_rates(*pieces, maps)

    def changed(self, change):
        parameters = {name: change(name, value) for name, value in self.parameters.items()}
        return dataclasses.replace(self, parameters=parameters)

    def member(self, batch_shape, index):
        def pick(name, value):
            event = value.shape[value.dim() + min(PHASE_DIMS.get(name, [0])) :]
            return value.expand((*batch_shape, *event))[index]

        return self.changed(pick)

    def reordered(self, order):
        """The phases in `order`, except that each stays in its block."""
        order = torch.tensor(sorted(order, key=lambda phase: phase >= self.first_block))

        def permute(name, value):
            for dim in PHASE_DIMS.get(name, []):
                value = value.index_select(dim, order)
            return value

        return self.changed(permute)

    def in_units(self, factor):
        """The law of `factor` times the variable, by hand. The lognormal family has no such law."""
        p = dict(self.parameters)
        speeds = []
        for j, family in enumerate(self.families):
            power = {"ph": 1, "gompertz": 1, "weibull": p.get(f"beta {j}")}.get(family, 0)
            speeds.append(tensor(factor) ** -power)
            moved = {"pareto": {"beta": 1}, "gompertz": {"beta": -1}}
            for name, sign in moved.get(family, {"loc": 1, "scale": 1}).items():
                if f"{name} {j}" in p:
                    p[f"{name} {j}"] = p[f"{name} {j}"] * factor**sign
        speed = torch.stack(torch.broadcast_tensors(*speeds), -1)
        if "rewards" in p:
            p["rewards"] = p["rewards"] / speed.unsqueeze(-2)
        else:
            later = torch.arange(p["exits"].shape[-1]) >= self.first_block
            speed = torch.where(later, speed[..., -1:], speed[..., :1])
            p["jumps"], p["exits"] = p["jumps"] * speed.unsqueeze(-1), p["exits"] * speed
        return dataclasses.replace(self, parameters=p)


def masks(shape):
    """Empty, full or anything between."""
    return st.sampled_from([st.booleans(), st.just(False), st.just(True)]).flatmap(
        lambda flags: arrays(flags, shape)
    )


@st.composite
def patterns(draw, phases, first_block):
    """Where the chain may start, jump and exit. Each phase leads to a later one, or out."""
    starts, moves = draw(masks((phases,))), draw(masks((phases, phases + 1)))
    starts[draw(st.integers(0, (first_block or phases) - 1))] = 1
    for i in range(phases):
        moves[i, i] = 0
        moves[i, draw(st.integers(i + 1, phases - (i < first_block)))] = 1
    if first_block:
        starts[first_block:] = moves[first_block:, :first_block] = moves[:first_block, -1] = 0
    return starts, moves[:, :-1], moves[:, -1]


@st.composite
def recipes(draw, kinds=("univariate",), batched=False, families=tuple(FAMILIES)):
    """`kinds` holds some of "univariate", "blocks", and a number of coordinates for MPH*."""
    kind = draw(st.sampled_from(kinds))
    batch = draw(st.sampled_from(BATCH_SHAPES)) if batched else ()

    def parameter(elements, *event):
        shape = draw(st.sampled_from([batch, (), batch[1:], batch[:1] + (1,) * len(batch[1:])]))
        return draw(arrays(elements, (*shape, *event)))

    phases = draw(st.integers(1 + (kind == "blocks"), 6))
    first_block = draw(st.integers(1, phases - 1)) if kind == "blocks" else 0
    starts, jumps, exits = draw(patterns(phases, first_block))
    # The joint law of an MPH* has a documented limit on how many jumps a value may take.
    spread = 0.25 if isinstance(kind, int) else draw(st.sampled_from([3, 1, 0.25]))
    rates, unit = decades(-spread, spread), draw(decades(-1, 1))
    probs = starts * parameter(decades(-3, 0), phases)
    parameters = {
        "probs": probs / probs.sum(-1, keepdim=True),
        "jumps": unit * jumps * parameter(rates, phases, phases),
        "exits": unit * exits * parameter(rates, phases),
    }
    count = {"univariate": 1, "blocks": 2}.get(kind, kind)
    names = tuple(draw(st.sampled_from(families)) for _ in range(count))
    if count > 1 and draw(st.integers(0, 3)) == 3:
        names = ("ph",) * count
    for j, family in enumerate(names):
        for name, elements in FAMILIES[family][2].items():
            parameters[f"{name} {j}"] = parameter(elements)
    if kind == "univariate":
        if draw(st.booleans()):
            parameters["rate"] = parameter(decades(-2, 2))
        if draw(st.booleans()):
            parameters["atom"] = parameter(st.sampled_from([0.25, 0.0, 1e-9, 0.99]))
    elif kind != "blocks":
        rewarded = draw(masks((phases, count)))
        for j, family in enumerate(names):
            rewarded[draw(st.sampled_from(starts.nonzero().flatten().tolist())), j] = 1
            if family == "gev":  # a time of zero would be a value at the top of the support
                rewarded[starts > 0, j] = 1
        parameters["rewards"] = rewarded * parameter(decades(-0.5, 0.5), phases, count)
    return Recipe(names, parameters, first_block)
