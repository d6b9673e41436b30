"""The examples run, and so does the Python in the README and the manual."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import kalmanac as km
from kalmanac.core import _size_limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ALSO_AT_THE_TOP = {"neural.NARX", "optimize.minimize"}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)))
    assert "km" in runpy.run_path(str(script))


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    names = set(km.__all__) - set(km._SUBJECTS)
    names |= {
        f"{subject}.{name}" for subject in km._SUBJECTS for name in getattr(km, subject).__all__
    }
    assert set(re.findall(r"::: kalmanac\.(\S+)", pages)) == names - ALSO_AT_THE_TOP


def test_the_manual_gives_every_limit():
    stated = re.findall(r"\| ([\d,]+) \|", (ROOT / "docs/limits.md").read_text())
    limits = [value for name, value in vars(_size_limits).items() if name.isupper()]
    assert stated == [f"{limit:,}" for limit in limits]


def test_type_checkers_see_the_names_that_are_imported_on_first_use():
    typed = re.findall(r"(\w+) as \1\b", Path(km.__file__).read_text())
    assert sorted(typed) == km.__all__


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_demo(run_example, tmp_path):
    printed = run_example("demo.py")
    assert "-633.46456" in printed
    assert "59 of 2284 weeks are missing" in printed
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_tracking(run_example):
    rejected, now, later = map(
        float, re.findall(r"\d+\.\d+|(?<=rejected )\d+", run_example("tracking.py"))
    )
    assert rejected >= 1
    assert later < now < 2


def heater_errors(printed):
    return map(float, re.findall(r"RMSE of .*: (.*) K", printed))


def test_two_heaters_simulated(run_example, tmp_path):
    forecast, last_reading = heater_errors(run_example("two_heaters.py"))
    assert forecast < last_reading / 2
    assert (tmp_path / "two_heaters.png").exists()


def test_two_heaters_measured(run_example, data_folder):
    forecast, last_reading = heater_errors(
        run_example("two_heaters.py", data_folder / "tclab_3s.csv")
    )
    assert forecast < last_reading


def numbers(pattern, printed):
    return [float(number) for number in re.findall(pattern, printed)]


def test_terpolymerisation(run_example):
    rmse = numbers(r"RMSE (\S+)", run_example("terpolymerisation.py"))
    assert rmse == [0.26457, 0.31799, 0.51161, 0.25983]


def test_sparse_lorenz(run_example):
    extended, bilinear, polynomial = numbers(r"(\d+) of 500", run_example("sparse_lorenz.py"))
    assert polynomial < bilinear < extended / 2
    assert polynomial < extended / 5


def test_daily_temperature_simulated(run_example):
    bilinear, *_, yesterday = numbers(r"RMSE (\S+)", run_example("daily_temperature.py"))
    assert bilinear < 0.9 * yesterday


def test_daily_temperature_measured(run_example, data_folder):
    printed = run_example("daily_temperature.py", data_folder / "melbourne_min_temp.csv")
    bilinear, fitted, plain, yesterday = numbers(r"RMSE (\S+)", printed)
    assert bilinear < 1.01 * fitted < 0.9 * min(plain, yesterday)


def test_births_simulated(run_example, tmp_path):
    forecast, year_before, inside = numbers(r": (\S+) %", run_example("births.py"))
    assert forecast < 0.85 * year_before
    assert 90 < inside < 99
    assert (tmp_path / "births.png").exists()


def test_lorenz_study(run_example):
    """Against a table of 500 runs from an independent program, whose errors are twice these."""
    rows = re.findall(
        r"^  (?:extended|bilinear|polynomial) +(\S+) ± (\S+) .*   (\d+)",
        run_example("lorenz_study.py", 2000),
        re.M,
    )
    table = [0.5408, 0.5405, 0.5404, 4.74, 3.63, 3.55, 3.60, 2.36, 2.18, 10.25, 7.49, 5.72]
    diverged = [0, 0, 0, 0, 0, 0, 39, 1, 0, 220, 51, 21]
    for (rmse, stderr, lost), expected, count in zip(rows, table, diverged, strict=True):
        assert abs(float(rmse) - expected) < 3 * 5**0.5 * float(stderr)
        assert abs(int(lost) / 4 - count) < 3 * (1.25 * count + 1) ** 0.5


def test_cumene(run_example):
    assert numbers(r"Impurities (\S+)", run_example("cumene.py")) == pytest.approx(
        [0.07145164], abs=1e-7
    )


@pytest.mark.usefixtures("unsanitized")
def test_mma_reactor(run_example):
    printed = run_example("mma_reactor.py")
    *fixed, as_printed, repaired, _, innovation = numbers(r"RMSE of g (\S+)", printed)
    assert innovation < 1.1 * min(fixed) < min(fixed[0], fixed[-1])
    assert numbers(r"coverage (\S+)", printed)[-1] >= 0.9
    assert repaired < as_printed / 3


def test_lynx_hare_simulated(run_example):
    rows = re.findall(r"  (\S+) +± (\S+)", run_example("lynx_hare.py"))
    for (value, error), truth in zip(rows, [0.55, 0.028, 0.8, 0.024, 0.02, 0.02], strict=True):
        assert abs(float(value) - truth) < 3 * float(error) < 3 * truth


def test_lynx_hare_measured(run_example, data_folder):
    assert (
        9
        < numbers(r"last (\S+)", run_example("lynx_hare.py", data_folder / "lynx_hare.csv"))[0]
        < 11
    )


def test_airlift_monitor(run_example):
    printed = run_example("airlift_monitor.py", 10)
    ours, white = numbers(r"(\S+) of healthy", printed)
    assert ours < 5e-4 < 0.1 < white
    assert numbers(r"named in +(\d+)%", printed)[:5] == [100] * 5


@pytest.mark.usefixtures("unsanitized")
def test_penicillin_trainers(run_example):
    rows = dict(re.findall(r"^(\w+) +(\d\S+)", run_example("penicillin_trainers.py", 1, 600), re.M))
    assert len(rows) == 7
    assert float(rows["ekf"]) < float(rows["batch"]) / 3


def test_penicillin_control(run_example):
    printed = run_example("penicillin_control.py")
    pi, self_tuning, mpc = numbers(r"IAE (\S+);", printed)
    assert max(self_tuning, mpc) < 0.8 * pi
    assert numbers(r"or (\S+) behind", printed)[-1] < numbers(r"sensor (\S+),", printed)[-1]
