"""From the names and values that R's ACDm prints to models of this package."""

import numpy as np
import pandas as pd
from scipy.special import gamma
from shared import data

import hawkes_jax as hj

BREAKS = {"breaks": (0.5, 1.5)}
FORMS = {
    "ACD": (hj.ACD, {}),
    "LACD1": (hj.LogACD, {"variant": 1}),
    "LACD2": (hj.LogACD, {"variant": 2}),
    **{x: (getattr(hj.acd, x), {}) for x in ("EXACD", "AMACD", "BCACD", "BACD", "ABACD", "AACD")},
    **{x: (getattr(hj.acd, x), BREAKS) for x in ("TACD", "TAMACD", "SNIACD", "LSNIACD")},
}
LAWS = {
    "weibull": "weibull",
    "burr": "burr",
    "gengamma": "generalised-gamma",
    "genf": "generalised-f",
    "qweibull": "q-weibull",
    "mixqwe": "q-weibull-exponential",
    "mixqww": "q-weibull-weibull",
    "mixinvgauss": "inverse-gaussian-mixture",
}
CASES = [*((x, "exponential") for x in FORMS), *(("ACD", x) for x in LAWS)]


def durations():
    return pd.read_csv(data("acdm_trades/durations.csv.gz"))


def printed(form, law):
    return pd.read_csv(data("acdm_fits/fits.csv.gz"), index_col=["form", "law"]).loc[form, law]


def template(form, law, **values):
    kind, fixed = FORMS[form]
    return kind(errors=LAWS.get(law, law), **fixed, **values)


def values_in(text):
    return {name: float(x) for name, x in (pair.split("=") for pair in text.split())}


def mean_error(law, v):
    """ACDm scales its inverse Gaussian mixture by a factor that does not quite give a mean of 1."""
    if law != "mixinvgauss":
        return 1.0
    mean, factor = (1 + v["theta"] ** 2 / (v["lambda"] * (v["gamma"] + x)) for x in (v["theta"], 1))
    return mean / factor


def law_values(law, v):
    def mixture():
        return {"a": v["a"], "q": v["q"], "share": v["p"]}

    return {
        "exponential": dict,
        "weibull": lambda: {"shape": v["gamma"]},
        "burr": lambda: {"shape": v["kappa"], "tail": v["kappa"] / v["sigma2"]},
        "gengamma": lambda: {"shape": v["gamma"], "kappa": v["kappa"]},
        "genf": lambda: {"shape": v["gamma"], "kappa": v["kappa"], "tail": v["eta"] * v["gamma"]},
        "qweibull": lambda: {"a": v["a"], "q": v["q"]},
        "mixqwe": lambda: mixture() | {"other_mean": v["lambda"]},
        "mixqww": lambda: (
            mixture()
            | {"shape": v["gamma"]}
            | {"other_mean": v["theta"] ** (-1 / v["gamma"]) * gamma(1 + 1 / v["gamma"])}
        ),
        "mixinvgauss": lambda: {
            "shape": v["lambda"] / v["theta"],
            "share": v["theta"] / (v["theta"] + v["gamma"]),
        },
    }[law]()


def form_values(form, v):
    if form in ("TACD", "TAMACD"):
        names = ["omega", "alpha1", "beta1", *["nu1"] * (form == "TAMACD")]
        return {x.rstrip("1"): np.array([v[f"{x}_regime{k}"] for k in (1, 2, 3)]) for x in names}
    found = {"omega": v["omega"], "alpha": v.get("alpha1", v.get("c0")), "beta": v["beta1"]}
    if form in ("SNIACD", "LSNIACD"):
        return found | {"c": [v["c1"], v["c2"]]}
    names = {"nu1": "nu", "nu": "nu", "c": "c", "delta2": "delta2"}
    names["delta1"] = "delta1" if "delta2" in v else "delta"
    return found | {ours: v[theirs] for theirs, ours in names.items() if theirs in v}


def model(form, law, text, first):
    """The model that ACDm means by these values, with this first ψ."""
    values = values_in(text)
    own, scale = form_values(form, values), mean_error(law, values)
    own |= {name: own[name] * scale for name in ("omega", "alpha")}
    return template(form, law, **own, **law_values(law, values), initial=first * scale)


def events_and_first(form):
    """ACDm's two augmented forms take the first error for 1, as if the first duration were ψ."""
    waits = durations()["adjusted_duration"].to_numpy().copy()
    first = waits.mean()
    if form in ("ABACD", "AACD"):
        waits[0] = first
    return hj.Events.from_durations(waits), first
