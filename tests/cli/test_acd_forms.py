"""The further ACD forms, laws, covariates and tests on the command line."""

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from hawkes_jax.cli import _parser, source, templates
from hawkes_jax.events.sample import Sample


def template_for(*words):
    options = _parser().parse_args(["fit", *map(str, words)])
    return templates.template(options, Sample(events := source.read(options))), events


@pytest.fixture
def gaps(tmp_path):
    random = np.random.default_rng(0)
    news = random.integers(0, 2, 1500)
    waits = (0.5 + news) * random.exponential(size=1500)
    columns = {"wait": waits, "news": news, "day": np.arange(1500) // 500}
    pd.DataFrame(columns).to_csv(tmp_path / "gaps.csv", index=False)
    return tmp_path / "gaps.csv"


def test_every_form_has_its_name():
    for name in set(hj.acd.__all__) - {"Covariates", "Form", "lm_tests"}:
        breaks = ("--breaks", 0.5, 2) * (name in ("TACD", "TAMACD", "SNIACD"))
        flags = "--sample", "--model", name.lower(), "--errors", "generalized-f", *breaks
        model, _ = template_for(*flags)
        assert (type(model), model.errors.name) == (getattr(hj.acd, name), "generalised-f")
        assert not breaks or model.breaks == (0.5, 2.0)


def test_covariates_come_from_a_file_of_times(tmp_path):
    (tmp_path / "news.csv").write_text("time,a,b\n0,1,2\n500,3,4\n")
    model, _ = template_for("--sample", "--model", "acd", "--covariates", tmp_path / "news.csv")
    assert model.covariates.times.tolist() == [0, 500]
    assert model.covariates.values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.slow
def test_covariate_columns_through_fit_diagnose_and_simulate(run, as_json, gaps, tmp_path):
    flags = "--durations", "wait", "--by", "day", "--covariate-columns", "news", "--model", "acd"
    found = as_json("fit", gaps, *flags, "--out", (saved := tmp_path / "fit.json"))
    effect = found["parameters"]["covariates.coefficients"]
    assert found["n_realisations"] == 3
    assert abs(effect["estimate"][0] - 1) < 4 * effect["stderr"][0] < 0.3
    tests = as_json("diagnose", gaps, "--fit", saved, "--lm-tests")["lm_tests"]
    wanted = hj.acd.lm_tests(hj.load(saved), template_for(gaps, *flags)[1])
    assert tests == wanted.to_dict("index")
    assert "smooth transition" in run("diagnose", gaps, "--fit", saved, "--lm-tests").out
    assert as_json("simulate", saved, "--count", 50)["n_events"] == 50
    pd.read_csv(gaps).iloc[5:].to_csv(other := tmp_path / "other.csv", index=False)
    assert "not those of this file" in run("diagnose", other, "--fit", saved).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model tacd", "needs --breaks"),
        ("--model acd --breaks 1", "--breaks does not apply"),
        ("--model sniacd --breaks 2 1", "rise"),
        ("--covariate-columns news", "does not apply to --model exp"),
        ("--covariate-columns news --model auto", "Name an ACD"),
        ("--covariate-columns wait --model acd", "their own"),
        ("--covariate-columns volume --model acd", "volume"),
    ],
)
def test_bad_flags_exit_with_2(run, gaps, arguments, message):
    result = run("fit", gaps, "--durations", "wait", *arguments.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
