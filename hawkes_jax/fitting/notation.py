"""An ETAS model as seismologists write it."""

from typing import Any

import numpy as np

from hawkes_jax.fitting.record import Data
from hawkes_jax.kernels.power_law import PowerLaw, RawPowerLaw
from hawkes_jax.kernels.spatial import SpatialPowerLaw
from hawkes_jax.kernels.tapered_omori import TaperedOmori
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.magnitudes import GutenbergRichter


def _omori(model: Any) -> dict[str, Any]:
    """K, c, p and any tau; nothing unless the kernel is one Omori law."""
    kernel = model.kernel
    if type(kernel) is PowerLaw:
        c, p = kernel.scale, kernel.exponent
        return {"K": kernel.weight * (p - 1) * c ** (p - 1), "c": c, "p": p}
    if type(kernel) not in (RawPowerLaw, TaperedOmori):
        return {}
    return {"K": kernel.k} | {x: getattr(kernel, x) for x in kernel.shapes}


def is_etas(model: Any) -> bool:
    """Whether it is an `ETAS`, or an Omori law of one type with Gutenberg–Richter marks."""
    if not isinstance(model, Hawkes) or model.n_types != 1:
        return False
    law = getattr(model.marks, "law", None)
    return model.sums_pairs or (isinstance(law, GutenbergRichter) and bool(_omori(model)))


def named(model: Any) -> str:
    """Its title, which says ETAS if it is that."""
    return f"ETAS, as {model.title}" if is_etas(model) and not model.sums_pairs else model.title


def etas_values(model: Any) -> dict[str, float] | None:
    """By the symbols of its formula."""
    if not is_etas(model):
        return None
    found = {"mu": model.baseline} if isinstance(model.baseline, np.ndarray | np.generic) else {}
    found |= _omori(model) | ({"alpha": model.marks.alpha} if model.marks else {})
    found |= getattr(getattr(model, "space", None), "__dict__", {})
    law = model.mark_facts()
    found |= {name: law.get(name) for name in ("b", "threshold", "reference")}
    return {name: np.asarray(x, float).item() for name, x in found.items() if x is not None}


def _formula(model: Any, values: dict[str, float]) -> str:
    space, level = getattr(model, "space", None), "μ" if "mu" in values else "μ(t)"
    size = " exp(alpha (m_j − reference))" * ("alpha" in values)
    term = f"K{size} (t − t_j + c)^−p" if "K" in values else f"kernel(t − t_j){size}"
    term += " exp(−(t − t_j) / tau)" * ("tau" in values)
    if space is None:
        return f"λ(t) = {level} + Σ {term}"
    density = "exp(−r² / (2 s)) / (2 π s)"
    if isinstance(space, SpatialPowerLaw):
        density = "(q − 1) / (π s) (1 + r² / s)^−q"
    grows = " exp(gamma (m_j − reference))" * ("gamma" in values)
    return f"λ(t, x) = {level} u(x) + Σ {term} f(|x − x_j|), with f(r) = {density} and s = d{grows}"


def etas_facts(model: Any, data: Data) -> list[tuple[str, str]]:
    """For a summary: the formula, its values, and any region, background and incompleteness."""
    if (values := etas_values(model)) is None:
        return []
    area = " km²" if getattr(getattr(model, "region", None), "geographic", False) else ""
    time = f" {data.unit}" if data.unit else ""
    units = {"mu": time and f" per{time}", "c": time, "tau": time, "d": area}
    shown = (f"{k.replace('mu', 'μ')} = {x:.4g}{units.get(k, '')}" for k, x in values.items())
    facts = [("Formula", _formula(model, values)), ("Values", ", ".join(shown))]
    if getattr(model, "space", None) is not None:
        over = "it" if model.integrate == "region" else "the whole plane"
        facts.append(("Region", f"{repr(model.region)[7:-1]}; f is integrated over {over}"))
        facts.append(("Background", _background(model, values, data, area)))
    if rule := getattr(model, "incompleteness", None):
        threshold = f"M − {rule.offset:g} − {rule.slope:g} log10(days)"
        facts.append(("Incompleteness", f"after a shock M, events below {threshold} are missed"))
    return facts


def _background(model: Any, values: dict[str, float], data: Data, area: str) -> str:
    if (smoothed := model.background) is None:
        per = f"per {data.unit or 'unit of time'} per{area or ' unit of area'}"
        rate = f", so μ u = {values['mu'] / model.region.area:.4g} {per}" if "mu" in values else ""
        return f"u is uniform on the region{rate}"
    text = (
        f"u is smoothed from {len(smoothed.weights):,} events, {smoothed.weights.mean():.1%} of "
        f"them background, with bandwidths of at least {smoothed.min_bandwidth:.4g}{area[:3]}. "
        "The standard errors and AIC treat it as known."
    )
    if "mu" not in values:
        return text
    return f"{text} Zhuang's factor mu is {values['mu'] * data.duration / smoothed.total:.4g}."
