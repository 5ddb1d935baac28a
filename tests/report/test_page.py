import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from shared import data

import hawkes_jax as hj
from hawkes_jax.cli import main

LABELS = ["<b>x</b>", "$a$", r"$\oops$"]
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.images, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.images += [dict(attributes)] * (tag == "img")

    def handle_data(self, text):
        self.text += text + " "


def in_chromium(path, tmp_path):
    """The page as the browser understood it."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    own = f"--user-data-dir={tmp_path / 'profile'}", "--enable-logging=stderr", "--dump-dom"
    command = [browser, *FLAGS.split(), *as_root, *own, path.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    assert "Content Security Policy" not in done.stderr
    return Page(done.stdout)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A report on types with awkward names, and the texts in its figures."""
    model = hj.Hawkes(0.5, hj.Exponential(0.2, 2.0), labels=LABELS)
    events = hj.simulate(model, 200.0).replace(notes=["<script>alert(1)</script>"])
    path, texts, save = tmp_path_factory.mktemp("report") / "fit.html", [], Figure.savefig

    def watched(figure, *arguments, **options):
        save(figure, *arguments, **options)
        texts.extend(figure.findobj(Text))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", watched)
        hj.write_report(hj.fit(model, events), events, path, bootstrap=19)
    return path, texts


@pytest.mark.slow
def test_no_label_is_cut_off_by_the_fixed_margins(awkward):
    for canvas in {text.figure for text in awkward[1]}:
        left, bottom, right, top = canvas.get_tightbbox().extents
        assert min(left, bottom, canvas.get_figwidth() - right, canvas.get_figheight() - top) >= 0


def assert_labels_are_text(page):
    assert not page.tags & {"b", "script", "link", "a", "iframe"}
    assert all(f"The rescaled waits of {label} alone." in page.text for label in LABELS)
    assert "<script>alert(1)</script>" in page.text


@pytest.mark.slow
def test_users_text_stays_text_in_the_page_and_its_figures(awkward):
    page = Page(awkward[0].read_text(encoding="utf-8"))
    assert_labels_are_text(page)
    assert "bootstrap p" in page.text
    assert all(x["src"].startswith("data:image/png;base64,") for x in page.images)
    named = [x for x in awkward[1] if "$a$" in x.get_text()]
    assert len(named) > 3
    assert not any(x.get_parse_math() for x in named)


@pytest.mark.slow
def test_users_text_stays_text_in_chromium(awkward, tmp_path):
    assert_labels_are_text(in_chromium(awkward[0], tmp_path))


@pytest.mark.slow
def test_the_report_on_a_day_of_trades_in_chromium(tmp_path):
    path, trades = tmp_path / "trades.html", data("etf_and_two_stocks/trades.csv.gz")
    assert main(["fit", trades, "--type", "symbol", "--report", str(path)]) == 0
    page = in_chromium(path, tmp_path)
    assert len(page.images) == 15
    for words in ("27358.69", "baseline[AAA]", "does not describe", "held-out p", "43,581"):
        assert words in page.text
    assert not re.search(r"\bnan\b|cannot be drawn", page.text)


@pytest.mark.slow
def test_a_fit_of_one_event_still_gets_a_page(tmp_path):
    events = hj.Events([9.0], end=10.0)
    hj.write_report(hj.fit(hj.Poisson(), events), events, tmp_path / "one.html")
    text = Page((tmp_path / "one.html").read_text(encoding="utf-8")).text
    assert "There is no held-out test" in text
    assert "little power" in text


def test_bad_input_leaves_no_file(tmp_path):
    events = hj.Events([1.0, 2.0], end=3.0)
    fit = hj.fit(hj.Poisson(), events)
    cases = [
        (fit.model, events, "a.html", "hj.fit"),
        (fit, events.replace(end=4.0), "a.html", "not the events"),
        (fit, events, "absent/a.html", "no folder"),
    ]
    for source, given, name, message in cases:
        with pytest.raises(hj.InputError, match=message):
            hj.write_report(source, given, tmp_path / name)
    assert not list(tmp_path.iterdir())
