"""What the subcommands have in common: their defaults, and their care for files."""

import inspect

import pytest

import hawkes_jax as hj
from hawkes_jax.bayes import problem, result
from hawkes_jax.cli import _parser, arguments, etas, templates
from hawkes_jax.events import events, ties
from hawkes_jax.fitting import covariance, fit
from hawkes_jax.likelihood import error_laws, linked
from hawkes_jax.models import durations, magnitudes
from hawkes_jax.reading import options
from hawkes_jax.simulation import request


def test_the_choices_of_the_flags_are_the_librarys_own():
    own = {
        "RULES": ties.RULES,
        "UNITS": events.NANOSECONDS,
        "REPEATED_HOURS": options.REPEATED_HOURS,
        "TIME_FORMATS": options.TIME_FORMATS,
        "KERNELS": templates._KERNELS,
        "LINKS": linked.LINKS,
        "ACD_FORMS": templates._FORMS,
        "ERROR_LAWS": error_laws.LAWS,
        "STARTUPS": durations.STARTUPS,
        "SPACES": etas._SPACES,
        "B_ESTIMATORS": magnitudes.ESTIMATORS,
        "ESTIMATORS": fit.NAMES,
        "COVARIANCES": covariance.FORMS,
        "SIMULATORS": request.METHODS,
        "SAMPLERS": result.METHODS,
    }
    assert {name: getattr(arguments, name) for name in own} == {k: (*x,) for k, x in own.items()}
    assert arguments.SPIKE_AND_SLAB == problem.SPIKE_AND_SLAB
    assert etas._incompleteness(arguments.USUAL_RISE) == hj.Incompleteness()


@pytest.mark.parametrize(
    ("words", "some"),
    [
        ("fit", {"estimator", "covariance", "ties"}),
        ("posterior", {"method", "chains", "warmup", "draws", "target_accept"}),
        ("diagnose", {"held_out", "bootstrap"}),
        ("forecast --horizon 1", {"paths", "max_events"}),
        ("rolling --window 1", {"level", "step"}),
        ("simulate", {"paths", "method"}),
        ("study", {"paths", "level", "stationary_start"}),
    ],
)
def test_a_flag_has_the_default_of_its_argument(words, some):
    flags = vars(_parser().parse_args(words.split()))
    arguments = inspect.signature(getattr(hj, words.split()[0])).parameters
    defaults = {k: x.default for k, x in arguments.items() if x.default is not x.empty}
    spelled_otherwise = {"fixed", "model", "start", "lags"}
    names = flags.keys() & defaults.keys() - spelled_otherwise
    assert names >= some | {"seed"}
    for name in names:
        assert flags[name] in (defaults[name], [defaults[name]]), name


@pytest.mark.parametrize(
    "words",
    [
        "simulate kept.json --end 1 --out kept.json",
        "study kept.json --end 1 --out ./kept.json",
        "study --baseline 1 --end 1 --template kept.json --out kept.json",
        "fit --sample --baseline log-linear --covariates kept.json --report kept.json",
        "posterior ~/kept.json --families kept.json",
        "fit --sample --out new --report ./new",
        "rolling --sample --window 1 --out new.png --plot new.png",
    ],
)
def test_no_output_replaces_another_file_of_the_command(run, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    hj.save(hj.Poisson(2.0), "kept.json")
    result = run(*words.split())
    assert (result.status, "would overwrite" in result.err) == (2, True), result.err
    assert hj.load("kept.json").baseline == 2.0
