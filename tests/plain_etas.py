"""ETAS by its formula, with a double sum and quadrature; and the models that its tests share."""

import itertools

import numpy as np
from scipy import integrate, special

import hawkes_jax as hj

WIDTH, HEIGHT = 10.0, 6.0
BOX = hj.Region([(0, 0), (WIDTH, 0), (WIDTH, HEIGHT), (0, HEIGHT)])
LAW = hj.GutenbergRichter(threshold=3.0, b=1.0, maximum=7.0, step=0.1)
GAUSSIAN = hj.ETAS(
    1.5,
    hj.PowerLaw(0.25, 0.02, 1.4),
    hj.SpatialGaussian(d=0.2, gamma=0.7),
    marks=hj.Marks(1.2, LAW),
    region=BOX,
)
QUAKES = hj.ETAS(
    1.0,
    hj.PowerLaw(0.25, 0.01, 1.3),
    hj.SpatialPowerLaw(d=2.0, q=1.7, gamma=0.8),
    marks=hj.Marks(1.3, LAW),
    region=hj.Region("10,40 14,40 14,43 12,44 10,43", geographic=True),
)


def in_the_box(events):
    return ((events.locations >= 0) & (events.locations <= [WIDTH, HEIGHT])).all(1)


def gaussian_masses(locations, variances):
    """Inside the box, in closed form."""
    scale = np.sqrt(variances)[:, None]
    return (
        special.ndtr(([WIDTH, HEIGHT] - locations) / scale) - special.ndtr(-locations / scale)
    ).prod(1)


def omori(model, lags):
    weight, c, p = model.kernel.weight, model.kernel.scale, model.kernel.exponent
    return np.where(lags > 0, weight * (p - 1) / c * (1 + np.maximum(lags, 0) / c) ** -p, 0.0)


def omori_integral(model, lags):
    weight, c, p = model.kernel.weight, model.kernel.scale, model.kernel.exponent
    return weight * (1 - (1 + np.maximum(lags, 0) / c) ** (1 - p))


def sizes(model, events):
    return model.space.d * np.exp(model.space.gamma * (events.marks - 3))


def terms(model, events, amounts=None):
    """[N, N] what each event of a model like GAUSSIAN adds at each."""
    amounts = np.exp(model.marks.alpha * (events.marks - 3)) if amounts is None else amounts
    squares = ((events.locations[:, None] - events.locations[None]) ** 2).sum(2)
    densities = np.exp(-squares / (2 * sizes(model, events))) / (2 * np.pi * sizes(model, events))
    return omori(model, events.times[:, None] - events.times[None]) * amounts * densities


def ground(model, events, at, integral=False, amounts=None):
    """The intensity of the whole box, or its integral from long ago."""
    amounts = np.exp(model.marks.alpha * (events.marks - 3)) if amounts is None else amounts
    if model.integrate == "region":
        amounts = amounts * gaussian_masses(events.locations, sizes(model, events))
    lags = np.asarray(at)[..., None] - events.times
    if integral:
        return model.baseline * np.asarray(at) + omori_integral(model, lags) @ amounts
    return model.baseline + omori(model, lags) @ amounts


def log_likelihood(model, events):
    rates = model.baseline / (WIDTH * HEIGHT) + terms(model, events).sum(1)
    scored = in_the_box(events) & (events.times >= events.start)
    return (
        np.log(rates[scored]).sum()
        - np.diff(ground(model, events, [events.start, events.end], True))[0]
    )


def rise(events, time, offset):
    """Of the threshold, in tenths, after the shocks that hide events for over 10⁻⁴ days."""
    shocks = (events.times < time) & (events.marks - 3 >= offset - 3)
    levels = events.marks[shocks] - 3 - offset - 0.75 * np.log10(time - events.times[shocks])
    return np.minimum(np.ceil(10 * levels), np.round(10 * (events.marks[shocks] - 3))).max(
        initial=0
    )


def incomplete_log_likelihood(model, events, offset):
    """For events that all lie above their threshold. A missed magnitude is summed one by one."""
    rises = np.array([rise(events, time, offset) for time in events.times]).astype(int)
    tenths = np.arange(100) / 10
    lost = np.append(
        0, np.cumsum((1 - 10**-0.1) * 10**-tenths * np.exp(model.marks.alpha * tenths))
    )
    amounts = np.exp(model.marks.alpha * (events.marks - 3)) + lost[rises] * 10 ** (rises / 10)
    rates = model.baseline / (WIDTH * HEIGHT) + terms(model, events, amounts).sum(1)
    scored = in_the_box(events) & (events.times >= events.start)
    steps = events.times[:, None] + 10 ** (
        (events.marks[:, None] - 3 - offset - tenths[:45]) / 0.75
    )
    cuts = np.unique(np.clip(np.append(steps, events.times), events.start, events.end))
    cuts = np.union1d(cuts, [events.start, events.end])
    seen = [10 ** (-rise(events, (a + b) / 2, offset) / 10) for a, b in itertools.pairwise(cuts)]
    mass = np.diff(ground(model, events, cuts, True, amounts)) @ seen
    return np.log(rates * 10 ** (-rises / 10))[scored].sum() - mass


def power_law_mass(x, y, size, q):
    """Inside the box, by quadrature."""

    def density(v, u):
        return (q - 1) / (np.pi * size) * (1 + ((u - x) ** 2 + (v - y) ** 2) / size) ** -q

    return integrate.dblquad(density, 0, WIDTH, 0, HEIGHT, epsabs=1e-9)[0]
