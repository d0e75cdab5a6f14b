import csv
import io
import json
import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xpanel as xp
from xpanel.cli import main
from xpanel.cli.arguments import FIT_OPTIONS
from xpanel.reporting.formats.exports import command_line_text

KEYS = ["--entity", "firm", "--time", "year"]


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(list("abcdef"), 30), "year": [*range(1990, 2020)] * 6})
    frame["x"] = rng.normal(size=180).cumsum()
    frame["y"] = frame.x + rng.normal(size=180)
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def fit_json(run):
    def fit_json(*arguments):
        status, out, err = run("fit", *arguments, "--format", "json")
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail)

    return fit_json


def column(answer, name):
    return [row[name] for row in answer["coefficients"]]


def test_text_is_the_summary_of_the_same_fit_in_python(run, frame):
    options = ["--kernel", "parzen", "--bandwidth", "4", "--pooling", "mean_group"]
    expected = xp.fit(
        "y ~ x | entity",
        xp.as_panel(frame, "firm", "year"),
        kernel="parzen",
        bandwidth=4,
        pooling="mean_group",
    )
    printed = run("fit", "y ~ x | entity", "data.csv", *KEYS, *options)
    assert printed == (0, command_line_text(expected.summary()) + "\n", "")


def test_names_in_the_formula_match_any_case_unless_two_columns_do(fit_json, frame, run):
    expected = column(fit_json("y ~ x | firm", "data.csv", *KEYS), "estimate")
    frame.rename(columns=lambda name: f" {name.upper()} ").to_csv("upper.csv", index=False)
    assert column(fit_json("y ~ x | Firm", "upper.csv", *KEYS), "estimate") == expected
    frame.assign(X=frame.x**2, Ab=frame.x, aB=frame.y).to_csv("both.csv", index=False)
    assert column(fit_json("y ~ x | firm", "both.csv", *KEYS), "estimate") == expected
    assert "no variable 'ab'" in run("fit", "y ~ ab", "both.csv", *KEYS)[2]


def test_a_stray_value_matters_only_in_a_variable_that_is_used(run, frame):
    frame.assign(d=["?", *[0, 1] * 89, 0]).to_csv("data.csv", index=False)
    assert run("fit", "y ~ x | entity", "data.csv", *KEYS)[::2] == (0, "")
    status, _, err = run("fit", "y ~ x + d | entity", "data.csv", *KEYS)
    assert status == 1
    assert "'?' (line 2)" in err
    assert '--missing "?"' in err
    assert run("fit", "y ~ x + d | entity", "data.csv", *KEYS, "--missing", "?")[0] == 0


def test_warnings_go_to_stderr_and_into_the_json(run, frame):
    frame.iloc[:-29].to_csv("data.csv", index=False)
    _, out, err = run("fit", "y ~ x | entity", "data.csv", *KEYS, "--format", "json")
    answer = json.loads(out)
    assert answer["fits"][0]["dropped"] == ["f"]
    assert err == f"xpanel: warning: {answer['warnings'][0]} [dropped_units]\n"
    (note,) = answer["notes"]
    assert list(note) == ["code", "severity", "finding", "advice"]
    assert (note["code"], note["severity"]) == ("dropped_units", "warning")
    assert answer["warnings"] == [f"{note['finding']} {note['advice']}".strip()]


def test_a_readers_warning_has_its_code_and_its_flags(run, frame):
    frame.replace({"firm": {"a": "World"}}).to_csv("data.csv", index=False)
    _, out, err = run("fit", "y ~ x | entity", "data.csv", *KEYS, "--format", "json")
    note = json.loads(out)["notes"][0]
    assert note["code"] == "possible_aggregates"
    assert note["advice"].endswith("--text firm.")
    assert "--text firm. [possible_aggregates]\n" in err


def test_the_cautions_of_a_batch_name_their_slices(fit_json, frame):
    panel = xp.as_panel(frame, "firm", "year")
    panel["y"] = panel.y.cumsum("year").expand_dims(run=[1, 2])
    panel.to_netcdf("data.nc")
    notes = fit_json("y ~ x | entity", "data.nc")["notes"]
    slices = [note["finding"][:11] for note in notes if note["code"] == "persistent_errors"]
    assert slices == ["For run=1: ", "For run=2: "]


def test_verbose_is_the_verbose_summary(run, fit_json, frame):
    result = xp.fit("y ~ x | entity", frame, entity="firm", time="year", method="ols")
    arguments = ["y ~ x | entity", "data.csv", *KEYS, "--method", "ols"]
    out = run("fit", *arguments, "--verbose")[1]
    assert out == command_line_text(result.summary(verbose=True)) + "\n"
    assert len(out) > len(run("fit", *arguments)[1])
    assert fit_json(*arguments, "--verbose")["summary"] + "\n" == out


@pytest.mark.parametrize(
    "command",
    [
        "fit --verbose",
        "fit --format json",
        "fit --format latex --method ols",
        "fit --verbose --method dgls",
        "trial --replications 20",
        "trial --replications 20 --format latex",
        "diagnose",
        "diagnose --format json",
    ],
)
def test_nothing_that_is_printed_spells_an_option_as_python_does(run, frame, command):
    frame.assign(y=frame.y.cumsum()).iloc[:-29].to_csv("data.csv", index=False)
    name, *flags = command.split()
    status, out, err = run(name, "y ~ x | entity", "data.csv", *KEYS, *flags)
    assert status == 0
    assert not re.findall(rf".*\b(?:{'|'.join(FIT_OPTIONS)}|verbose)=.*", out + err)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_slice_that_fails_is_null_in_the_json(fit_json, frame):
    panel = xp.as_panel(frame, "firm", "year")
    panel["y"] = panel.y.expand_dims(run=[1, 2]).where(lambda y: y.run == 1)
    panel.to_netcdf("data.nc")
    answer = fit_json("y ~ x | entity", "data.nc")
    assert column(answer, "run") == [1, 2]
    assert column(answer, "estimate")[1] is None


def test_csv_keeps_names_as_text_and_numbers_as_numbers(run, frame):
    frame.assign(**{"=1+1": -frame.x}).to_csv("data.csv", index=False)
    out = run("fit", "y ~ `=1+1` | entity", "data.csv", *KEYS, "--format", "csv")[1]
    (row,) = csv.DictReader(io.StringIO(out))
    assert row["term"] == "'=1+1"
    assert float(row["estimate"]) == pytest.approx(-1, abs=0.1)


def test_latex_is_the_table_of_compare(run, frame):
    result = xp.fit("y ~ x | entity", frame, entity="firm", time="year")
    out = run("fit", "y ~ x | entity", "data.csv", *KEYS, "--format", "latex")[1]
    assert out.strip() == xp.compare([result]).to_latex().strip()


def test_weights_are_aligned_by_label_and_standardised_on_request(fit_json, frame):
    ring = np.roll(np.eye(6), 1, axis=1) + 2 * np.roll(np.eye(6), -1, axis=1)
    weights = pd.DataFrame(ring, list("fbdace"), list("fbdace"))
    weights.to_csv("w.csv")
    formula = "y ~ x + spatial(W) + leads_lags(1) | entity"
    answer = fit_json(formula, "data.csv", *KEYS, "--weights", "W=w.csv", "--row-standardize")
    expected = xp.fit(formula, frame, entity="firm", time="year", context={"W": weights / 3})
    assert_allclose(column(answer, "estimate"), expected.params, rtol=1e-9)


def test_diagnose_recommends_what_the_library_does(run, frame):
    status, out, _ = run("diagnose", "y ~ x", "data.csv", *KEYS, "--format", "json")
    report, answer = xp.diagnose("y ~ x", frame, entity="firm", time="year"), json.loads(out)
    assert (status, answer["formula"], answer["options"]) == (0, report.formula, report.options)
    assert list(answer["tests"]) == list(report.tests)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "required"),
        (["fit", "y ~ x", "data.csv", "--weights", "w.csv"], 2, "W=w.csv"),
        (["fit", "y ~ x", "absent.csv", *KEYS], 1, "absent.csv: No such file"),
        (["fit", "y ~ x", "data.csv"], 1, "as in --entity firm --time year."),
        (["fit", "y ~ (x", "data.csv", *KEYS], 1, "never closed"),
        (["fit", "y ~ xx", "data.csv", *KEYS], 1, "Did you mean 'x'?"),
        (["fit", "y ~ x", "data.csv", *KEYS, "--method", "fmol"], 1, "--method fmol is not"),
        (["fit", "y ~ x + spatial(W)", "data.csv", *KEYS], 1, "--weights W=FILE"),
        (["fit", "y ~ x", "data.csv", *KEYS, "-o", "./data.csv"], 1, "overwrite the input"),
        (["fit", "y ~ x", "data.csv", *KEYS, "-o", "absent/out.txt"], 1, "does not exist"),
    ],
)
def test_a_mistake_gets_a_short_message_in_terms_of_flags(run, arguments, status, message):
    returned, out, err = run(*arguments)
    assert (returned, out) == (status, "")
    assert err.startswith("xpanel: error: ")
    assert message in err
    assert len(err.splitlines()) <= 3


def test_an_ambiguous_date_names_the_flags(run):
    Path("data.csv").write_text("firm,year,y,x\na,01/02/1990,1,2\na,01/03/1990,3,5\n")
    assert run("fit", "y ~ x", "data.csv", *KEYS)[2].endswith("--dayfirst or --no-dayfirst.\n")


@pytest.mark.parametrize("text", ["time='x'", "dayfirst=True", "Say so in this call"])
def test_the_users_own_text_is_printed_unchanged_though_it_looks_like_advice(run, frame, text):
    renamed = frame.replace({"firm": {"a": text}})
    pd.concat([renamed, renamed[:1]]).to_csv(f"{text}.csv", index=False)
    status, _, err = run("fit", "y ~ x", f"{text}.csv", *KEYS)
    assert status == 1
    assert err.startswith(f"xpanel: error: {text}.csv: Duplicate keys")
    assert f"both have firm {text!r}, year 1990" in err


def test_an_option_inside_a_formula_is_not_spelt_as_a_flag(run):
    err = run("fit", "y ~ x + leads_lags('aicc')", "data.csv", *KEYS)[2]
    assert "In leads_lags, order='aicc' is not valid" in err


def test_weights_among_several_tables_are_not_sent_to_the_flag_of_the_data(run):
    ring = pd.DataFrame(np.roll(np.eye(6), 1, axis=1), list("abcdef"), list("abcdef"))
    with pd.ExcelWriter("w.xlsx") as book:
        ring.to_excel(book, sheet_name="near")
        ring.to_excel(book, sheet_name="far")
    assert run("fit", "y ~ x + spatial(W)", "data.csv", *KEYS, "--weights", "W=w.xlsx")[2] == (
        "xpanel: error: w.xlsx: The file holds several tables: 'near', 'far'. Save the weights "
        "in a file of their own.\n"
    )


def test_output_is_written_whole_or_not_at_all(run, monkeypatch):
    command = ["fit", "y ~ x | entity", "data.csv", *KEYS]
    assert run(*command, "--output", "out.txt") == (0, "", "")
    before = Path("out.txt").read_text()
    assert before == run(*command)[1]

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    status, _, err = run(*command, "--format", "csv", "--output", "out.txt")
    assert (status, err) == (1, "xpanel: error: out.txt: No space left on device.\n")
    assert Path("out.txt").read_text() == before
    assert sorted(os.listdir()) == ["data.csv", "out.txt"]


def test_a_narrow_console_and_a_closed_pipe_are_no_crash(frame, monkeypatch):
    frame.rename(columns={"x": "é"}).to_csv("data.csv", index=False)
    command = ["fit", "y ~ é | entity", "data.csv", *KEYS]
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(command) == 0
    assert rb"\xe9" in sys.stdout.buffer.getvalue()
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(command) == 0


def test_version(run):
    assert run("--version") == (0, f"xpanel {xp.__version__}\n", "")


@pytest.mark.parametrize(
    ("file", "keys", "model", "weights"),
    [
        ("co2_gdp", "country year", "log(co2pc) ~ log(gdppc)", None),
        ("feer", "country year", "logreer ~ logfeer", None),
        ("growth_dcce", "id year", "log_rgdpo ~ log_ck + log_ngd", None),
        ("grunfeld", "firm year", "inv ~ value + capital", None),
        ("house_prices_us", "state year", "log(price) ~ log(income) + spatial(W)", "usaw49"),
        ("money_demand", "country year", "m1 ~ gdp + R", None),
        ("oecd_consumption", "country year", "c ~ y + pi", None),
        ("orange_juice3d", "store brand week", "logmove ~ log(price) + deal", None),
        ("parity", "country time", "ls ~ ld + is", None),
        ("passthrough3d", "country industry month", "lpm ~ lfp + lexr", None),
        ("produc", "state year", "log(gsp) ~ log(emp) + spatial(W)", "usaww"),
        ("pwt91", "country year", "log(rgdpna) ~ log(rnna)", None),
        ("trade3d", "origin destination year", "log(trade) ~ log(gdp_o) + rta", None),
    ],
)
@pytest.mark.filterwarnings("ignore:dropped_units")
def test_real_panels_fit_as_they_do_from_pandas(shared, read, fit_json, file, keys, model, weights):
    *entity, time = keys.split()
    formula, path = f"{model} | entity", shared / "data" / f"{file}.csv"
    flags, context = [f"--entity={name}" for name in entity], {}
    if weights:
        flags.append(f"--weights=W={shared / 'data' / weights}.csv")
        context["W"] = read(f"{weights}.csv", index_col=0)
    answer = fit_json(formula, path, *flags, "--time", time, "--method", "ols")
    panel = xp.as_panel(read(path.name), entity, time)
    expected = xp.fit(formula, panel, method="ols", context=context)
    assert_allclose(column(answer, "estimate"), expected.params, rtol=1e-10)
    assert_allclose(column(answer, "std_error"), expected.std_errors, rtol=1e-8)
    for name, variable in xp.read_panel(path, entity, time).items():
        assert_allclose(variable, panel[name], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::xpanel.PanelWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--demean-differences"], {"demean_differences": True}),
        (["--method", "dgls", "--all-powers"], {"method": "dgls", "all_powers": True}),
    ],
)
def test_switches_that_warnings_advise_have_flags(fit_json, frame, flags, options):
    formula = "y ~ x + x**2 | entity + time"
    rows = fit_json(formula, "data.csv", *KEYS, *flags)["coefficients"]
    expected = xp.fit(formula, frame, entity="firm", time="year", **options)
    assert_allclose([row["estimate"] for row in rows], expected.params, rtol=1e-9)


@pytest.mark.parametrize("form", ["text", "csv", "json", "latex"])
def test_every_format_passes_on_the_caution(run, frame, form):
    frame.assign(y=frame.y.cumsum()).to_csv("data.csv", index=False)
    status, out, err = run("fit", "y ~ x | entity", "data.csv", *KEYS, "--format", form)
    assert status == 0
    advice = "" if form == "latex" else " Try -"
    assert f"likely over-reject.{advice}" in (out if form in ("text", "latex") else err)


def test_the_command_that_diagnose_prints_runs(run):
    last = run("diagnose", "y ~ x", "data.csv", *KEYS)[1].splitlines()[-1]
    program, *arguments = shlex.split(last.replace("...", " ".join(["data.csv", *KEYS])))
    assert (program, run(*arguments)[0]) == ("xpanel", 0)


def test_the_encoding_goes_to_the_files_that_have_one(run, frame):
    frame.to_stata("data.dta")
    ring = pd.DataFrame(np.roll(np.eye(6), 1, axis=1), list("abcdef"), list("abcdef"))
    ring.to_csv("w.csv", index_label="société", encoding="cp1252")
    arguments = ["fit", "y ~ x + spatial(W) | entity", "data.dta", *KEYS, "--encoding", "cp1252"]
    assert run(*arguments, "--weights", "W=w.csv")[0] == 0
    assert "does not apply" in run(*arguments)[2]


def test_a_trial_is_that_of_the_same_fit_in_python(run, frame):
    result = xp.fit("y ~ x | entity + time", frame, entity="firm", time="year")
    expected = result.trial(40, world="spread", seed=3, progress=False)
    call = ["trial", result.formula, "data.csv", *KEYS, "--replications", 40, "--world", "spread"]
    status, out, _ = run(*call, "--seed", 3)
    assert (status, out.strip()) == (0, str(expected).strip())
    table = pd.read_csv(io.StringIO(run(*call, "--seed", 3, "--format", "csv")[1]))
    assert_allclose(table["rmse"], expected.tidy()["rmse"])
    assert json.loads(run(*call, "--seed", 3, "--format", "json")[1])["verdict"] == expected.verdict


def test_cluster_given_twice_clusters_both_ways(fit_json, frame):
    options = {"method": "ols", "cluster": ["entity", "time"], "entity": "firm", "time": "year"}
    expected = xp.fit("y ~ x | entity", frame, **options)
    flags = ["--method", "ols", "--cluster", "entity", "--cluster", "time"]
    answer = fit_json("y ~ x | entity", "data.csv", *KEYS, *flags)
    assert_allclose(column(answer, "pvalue"), expected.pvalues)


@pytest.mark.parametrize("flag", ["--series", "--text", "--time", "--entity", "--table"])
def test_a_name_that_none_of_several_files_has_is_refused(run, frame, flag):
    frame[["firm", "year"]].assign(z=frame.x**2).to_csv("more.csv", index=False)
    status, _, err = run("fit", "y ~ z | entity", "data.csv", "more.csv", *KEYS, flag, "absent")
    assert status == 1
    assert f"{flag} absent" in err


def test_files_of_periods_alone_and_of_units_alone_are_joined(fit_json, frame):
    common = pd.DataFrame({"year": range(1990, 2020), "oil": np.sin(range(30)), "gas": range(30)})
    traits = pd.DataFrame({"firm": list("fedcba"), "z1": [1, 4, 2, 8, 5, 7], "z2": 0})
    common.to_csv("common.csv", index=False)
    traits.to_csv("traits.csv", index=False)
    frame.rename(columns={"x": "value"}).to_csv("data.csv", index=False)
    formula, files = "y ~ value + oil + z1", ["common.csv", "data.csv", "traits.csv"]
    answer = fit_json(formula, *files, *KEYS, "--method", "ols")
    merged = frame.merge(common).merge(traits).assign(one=1)
    expected = np.linalg.lstsq(merged[["one", "x", "oil", "z1"]], merged.y, rcond=None)[0]
    assert_allclose(column(answer, "estimate")[-3:], expected[1:])


def test_two_sheets_with_different_corners_are_joined(fit_json, frame):
    with pd.ExcelWriter("book.xlsx") as book:
        for name, corner in (("y", "Tonnes"), ("x", "Euros")):
            wide = frame.pivot(index="firm", columns="year", values=name)
            wide.to_excel(book, sheet_name=name, index_label=corner)
    answer = fit_json("y ~ x | entity", "book.xlsx", *KEYS, "--table", "y", "--table", "x")
    expected = fit_json("y ~ x | entity", "data.csv", *KEYS)
    assert_allclose(column(answer, "estimate"), column(expected, "estimate"))
