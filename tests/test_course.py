"""The chapters keep their conventions, the checks judge rightly, and a teacher's materials work."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import nbformat
import numpy as np
import pytest
from conftest import lacking
from packaging.requirements import Requirement
from pypdf import PdfReader
from scipy.special import logit
from typer.testing import CliRunner

from rmsens.book.linear import maximise
from rmsens.cli.commands import app
from rmsens.course.checks import KEY, check, written
from rmsens.course.materials import read_chapters
from rmsens.course.printing import TERM, book_markdown, has_tag, references

ROOT = Path(__file__).parents[1]
CHAPTERS = {
    path.name: nbformat.read(path, 4).cells for path in sorted(ROOT.glob("nbs/book/*.ipynb"))
}
CELLS = [cell for cells in CHAPTERS.values() for cell in cells]
LECTURES = [path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("nbs/book/print/*.md"))]
each_chapter = pytest.mark.parametrize("name", CHAPTERS)


def book(folder, *flags):
    """Run `rmsens book`, and return the paths that it lists."""
    done = CliRunner().invoke(app, ["book", str(folder), *flags])
    assert done.exit_code == 0, done.output
    return [Path(line) for line in done.stdout.splitlines()]


def prose(cells):
    kept = [one for one in cells if one.cell_type == "markdown" and not has_tag(one, "references")]
    return "\n".join(cell.source for cell in kept)


def code(cells):
    return "\n".join(cell.source for cell in cells if cell.cell_type == "code")


def has_figure(cell):
    return any("image/png" in output.get("data", {}) for output in cell.get("outputs", []))


@each_chapter
def test_a_chapter_stands_alone(name):
    """Copied out of the wheel, a chapter has the other chapters and the plain requirements."""
    text = prose(CHAPTERS[name])
    assert set(re.findall(r"\]\((?!https:)([^)#]+)", text)) <= set(CHAPTERS)
    for said, linked in re.findall(r"\[[Cc]hapter (\d+)\]\((\d+)", text):
        assert int(said) == int(linked)
    nodes = list(ast.walk(ast.parse(code(CHAPTERS[name]))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [node.names[0].name for node in nodes if isinstance(node, ast.Import)]
    outside = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    assert outside <= {"numpy", "scipy", "pandas", "matplotlib", "rmsens"}


@each_chapter
def test_a_chapter_ends_with_key_ideas_and_lists_what_it_cites(name):
    cells = CHAPTERS[name]
    assert re.findall(r"(?m)^## (.*)", prose(cells))[-3:] == [
        "Exercises",
        "Key ideas",
        "In the paper",
    ]
    citation = r"([A-Z]\w+)(?: and [A-Z]\w+| et al\.)?(?: \(|, )((?:19|20)\d\d)\)"
    cited = {*re.findall(citation, prose(cells)), ("Cui", "2025")}
    listed = {re.match(r"(\w+).*?\((\d{4})\)", work).groups() for work in references(cells)}
    assert cited == listed


def test_a_work_is_listed_in_the_same_words_everywhere():
    works = [work.partition(").")[0] for work in references(CELLS)]
    assert len(works) == len(set(works)) > 25


@each_chapter
def test_every_figure_is_stored_and_has_its_caption(name):
    """This also fails if the fish chapter was last run without its file."""
    cells = CHAPTERS[name]
    captions = [index for index, cell in enumerate(cells) if has_tag(cell, "caption")]
    assert captions == [index + 1 for index, cell in enumerate(cells) if has_figure(cell)] != []
    for number, index in enumerate(captions, start=1):
        assert cells[index].source.startswith(f"**Figure {int(name[:2])}.{number}.** ")


def test_few_terms_are_in_bold_and_each_only_once():
    terms = [term.lower() for term in TERM.findall(prose(CELLS))]
    assert len(terms) == len(set(terms)) <= 70
    assert {"propensity score", "positivity", "estimand", "collider", "feasible"} <= set(terms)


@each_chapter
def test_two_exercises_and_a_problem_each_have_a_folded_solution(name):
    cells, chapter = CHAPTERS[name], int(name[:2])
    places = [index for index, cell in enumerate(cells) if has_tag(cell, "exercise")]
    for place, (kind, index) in enumerate(
        zip(["exercise"] * 2 + ["problem"], places, strict=True), 1
    ):
        number = f"{chapter}.{place}"
        assert cells[index].source.startswith(f"**{kind.title()} {number}.** ")
        answer, solution = cells[index + 1 : index + 3]
        if number not in KEY:  # a proof
            assert has_tag(answer, "solution") and kind == "problem"
            assert answer.source.startswith(f"<details><summary>Solution to problem {number}<")
            continue
        assert re.fullmatch(rf'answer = \.\.\.  # .*\ncheck\("{number}", answer\)', answer.source)
        assert solution.metadata.jupyter == {"source_hidden": True, "outputs_hidden": True}
        assert solution.source.startswith(f"# Solution to {kind} {number}\n")
        assert solution.source.endswith(f'confirm("{number}", answer)')
        assert solution.outputs[0].text.startswith(f"The answer to {number}:\n")


# For each problem that asks for a function: a part of its solution, and a likely mistake.
SLIPS = {
    "3.3": ("for one in choices", "for one in choices[[y.argmin(), y.argmax()]]"),
    "4.3": ("np.zeros(n), total]", "np.zeros(n), 0]"),
    "11.3": ("sign * k[arm] *", "sign *"),
    "12.3": ("weights=shares * arm", "weights=shares"),
    "14.3": ("+ delta * a", ""),
    "15.3": ("v[time >= one]", "v[(time > one) | (event & (time == one))]"),
}


@pytest.mark.parametrize("number", [number for number in KEY if "cases" in KEY[number]])
def test_the_unseen_cases_tell_a_solution_from_a_slip(number):
    (solution,) = (
        one.source for one in CELLS if one.source.startswith(f"# Solution to problem {number}")
    )
    helper = next(one.source for one in CELLS if one.source.startswith("def greatest_mean("))
    for source, right in [(solution, True), (solution.replace(*SLIPS[number]), False)]:
        names = {"np": np, "logit": logit, "maximise": maximise}
        functions = [ast.parse(one).body[0] for one in (helper, source)]
        exec(ast.unparse(functions), names)
        assert check(number, names[functions[1].name]).right == right
    assert not check(number, 1.5) and not check(number, lambda *arguments: None)


@pytest.mark.parametrize("number", [number for number in KEY if "tolerance" in KEY[number]])
def test_a_simulation_may_be_off_by_its_tolerance_and_no_more(number):
    right, reach = np.array(KEY[number]["answer"]), np.array(KEY[number]["tolerance"])
    assert check(number, right - 0.9 * reach) and not check(number, right + 1.1 * reach)
    assert not any(check(number, wrong) for wrong, _ in KEY[number].get("mistakes", []))


@pytest.mark.parametrize("number", [number for number in KEY if not number.endswith(".3")])
def test_a_check_accepts_the_answer_and_hints_at_each_mistake(number, capsys):
    right, general, mistakes = (KEY[number][field] for field in ("answer", "hint", "mistakes"))
    if isinstance(right, str):
        forms, other = [right, f"({right.upper()})", list(right)], "e"
    else:
        cut_off = np.trunc(np.round(np.multiply(right, 100), 6)) / 100
        forms = [right, np.round(right, 2), cut_off, np.ravel(right).tolist()]
        other = cut_off + np.copysign(0.02, right)
        assert not check(number, cut_off - np.copysign(0.01, right))
    capsys.readouterr()
    for form in forms:
        assert check(number, form)
        assert capsys.readouterr().out.split() == [
            "Right.",
            *KEY[number].get("explanation", "").split(),
        ]
    assert len(mistakes) >= 2
    for wrong, hint in [*mistakes, (other, general)]:
        verdict = check(number, wrong)
        assert not verdict and verdict.message == f"Not yet. {hint}"
        if isinstance(right, str):
            assert f"({right})" not in hint
        else:
            shown = [float(one) for one in re.findall(r"-?\d+(?:\.\d+)?", hint)]
            assert not all(np.isclose(one, shown, atol=0.01).any() for one in np.ravel(right))
    for nonsense in [..., None, "", "what?", np.nan, [], {}, np.zeros(7), [1, [2, 3]], print]:
        assert not check(number, nonsense)


def test_the_editions(tmp_path):
    student, instructor = (
        book(tmp_path / one, "--edition", one) for one in ("student", "instructor")
    )
    assert [path.name for path in student] == [path.name for path in instructor] == list(CHAPTERS)
    for path in student:
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"Solution to|The answer to \d|confirm\(|, confirm|#\|", text)
        assert text.count("answer = ...") == 2 + (f"{int(path.name[:2])}.3" in KEY)
    for path in instructor:
        nbformat.validate(notebook := nbformat.read(path, 4))
        assert sum("Solution to" in cell.source for cell in notebook.cells) == 3
        assert prose(notebook.cells).count("a usual wrong answer") >= 2
        assert "<details>" not in prose(notebook.cells)
        assert not any(
            "jupyter" in one.metadata for one in notebook.cells if has_tag(one, "solution")
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--edition teacher", "student or instructor"),
        ("--format docx", "notebooks, pdf, slides, lab"),
        ("--format lab --edition student", "Leave out --edition"),
        ("--format pdf", "apt-get install pandoc"),
        ("--format slides", "apt-get install pandoc"),
    ],
)
def test_a_refusal_names_the_way_out_and_writes_nothing(flags, message, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    done = CliRunner().invoke(app, ["book", str(tmp_path / "out"), *flags.split()])
    assert done.exit_code and message in done.stderr and not any(tmp_path.iterdir())


def link_with_requirements(name, site):
    """Link an installed distribution, and those that it requires, into the folder `site`."""
    found = metadata.distribution(name)
    for top in {path.parts[0] for path in found.files} - {"..", "__pycache__"}:
        if not (site / top).exists():
            (site / top).symlink_to(found.locate_file(top))
    for needed in map(Requirement, found.requires or []):
        if not needed.marker or needed.marker.evaluate({"extra": ""}):
            link_with_requirements(needed.name, site)


RUN_CHAPTERS = """
import importlib.util, json, sys
assert not importlib.util.find_spec("numba") and not importlib.util.find_spec("nbformat")
import matplotlib.pyplot as plt
for name, sources in json.load(sys.stdin).items():
    print("CHAPTER", name)
    names = {}
    for source in sources:
        exec(source, names)
    plt.close("all")
"""


def without_running(source):
    """Code that fails if `source` uses an undefined name, and that defines the names it would.

    The notebooks' own test runs each simulation. Without the library, what could break one is a name
    from a skipped cell, or the library itself.
    """
    nodes = list(ast.walk(ast.parse(source)))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
    needed = {node.id for node in names} - bound - arguments
    assert "rmsens" not in needed
    return "\n".join([*needed, *(f"globals().setdefault({name!r})" for name in bound)])


def test_the_student_edition_runs_with_four_packages_alone(tmp_path):
    """As after `pip install --no-deps`: the only site folder has those four and our own files."""
    for name in ("numpy", "scipy", "pandas", "matplotlib"):
        link_with_requirements(name, tmp_path)
    shutil.copytree(ROOT / "rmsens", tmp_path / "rmsens")
    shutil.copytree(ROOT / "nbs/book", tmp_path / "rmsens/chapters", dirs_exist_ok=True)
    (tmp_path / "rmsens/data").symlink_to(ROOT / "data")
    (tmp_path / "rmsens-0.dist-info").mkdir()
    lines = [
        "Name: rmsens",
        "Version: 0",
        *(f"Requires-Dist: {one}" for one in metadata.requires("rmsens")),
    ]
    (tmp_path / "rmsens-0.dist-info/METADATA").write_text("\n".join(lines))

    sources = {
        name: [
            without_running(cell.source) if has_tag(cell, "simulation") else cell.source
            for cell in chapter.cells
            if cell.cell_type == "code"
        ]
        for name, chapter in read_chapters("student").items()
    }
    done = subprocess.run(
        [sys.executable, "-S", "-c", RUN_CHAPTERS],
        input=json.dumps(sources),
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path), "MPLBACKEND": "agg"},
    )
    assert done.returncode == 0, done.stdout[-300:] + done.stderr
    for printed, cells in zip(done.stdout.split("CHAPTER")[1:], sources.values(), strict=True):
        guarded = "".join(cells).count("_loads():")
        assert printed.count("Skipped: this cell needs the whole") == guarded


def test_the_fish_chapter_runs_with_its_file(fish_data, capsys):
    import matplotlib.pyplot as plt

    exec(code(CHAPTERS["13_fish.ipynb"]), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert "the paper 6.70, ours" in printed and "Skipped" not in printed


@pytest.fixture
def latex():
    for program in ("pandoc", "pdflatex"):
        if not shutil.which(program):
            lacking(f"{program} is not on the PATH")


def assert_well_set(pdf):
    log = pdf.with_suffix(".log").read_text(errors="replace")
    overflows = re.findall(r"Overfull \\[hv]box \(([\d.]+)pt", log)
    assert max(map(float, overflows), default=0) < 3
    assert not re.search(r"Missing character|undefined", log)


def test_the_pdf(tmp_path, latex):
    (pdf,) = book(tmp_path, "--format", "pdf")
    assert_well_set(pdf)
    source = pdf.with_suffix(".tex").read_text(encoding="utf-8")
    assert source.count("Solution to ") == 3 * len(CHAPTERS)
    reader = PdfReader(pdf)
    *chapters, solutions, bibliography, index = reader.outline
    assert len(chapters) == len(CHAPTERS) and solutions.title == "Solutions"
    first, last = map(reader.get_destination_page_number, (bibliography, index))
    works = "".join(page.extract_text() for page in reader.pages[first:last])
    assert len(re.findall(r"\(\d{4}\)", works)) == len(references(CELLS))
    assert re.search(r"dual variables, \d+", reader.pages[last].extract_text())
    assert len(list(pdf.parent.glob("figures/*"))) == sum(map(has_figure, CELLS))


def test_the_students_pdf_has_no_solutions():
    text = book_markdown([cell for one in read_chapters("student").values() for cell in one.cells])
    assert "Problem 2.3" in text and "Solution" not in text


def slides(lecture):
    return lecture.split("\n## ")[1:]


def test_a_slide_is_short_and_uses_only_terms_that_a_slide_has_defined():
    assert [20 <= len(slides(lecture)) <= 30 for lecture in LECTURES] == [True] * 3
    undefined = {term.lower() for term in TERM.findall(prose(CELLS))}
    for slide in (slide for lecture in LECTURES for slide in slides(lecture)):
        words = re.sub(r"!\[.*", "", re.sub(r"\$+[^$]*\$+", "formula", slide)).lower()
        assert len(re.findall(r"\S*\w\S*", words)) <= 40, slide
        undefined -= set(TERM.findall(words))
        rest = TERM.sub("", words)
        assert not [term for term in undefined if re.search(rf"\b{term}\b", rest)], slide


def test_the_slides_give_the_keys_answers_and_are_listed_for_the_teacher():
    plans = (ROOT / "docs/teaching.md").read_text(encoding="utf-8")
    for lecture in LECTURES:
        asked = dict(re.findall(r"(?s)## Exercise (\S+).*?Answer: ([^\n]*)", lecture))
        assert asked == {number: written(KEY[number]["answer"]) for number in asked}
        title = re.search("title: (.*)", lecture)[1]
        assert re.search(rf"\| {re.escape(title)} \|.*\| {', '.join(asked)} \|", plans)


def test_the_slides(tmp_path, latex):
    for pdf, lecture in zip(book(tmp_path, "--format", "slides"), LECTURES, strict=True):
        assert_well_set(pdf)
        assert len(PdfReader(pdf).pages) == 1 + len(slides(lecture)) + lecture.count("Answer:")


# For each question of the lab: a part of its solution, and a usual mistake in its place.
MISTAKES = {
    "weights": ("np.where(z, 1 - e, e)", "np.where(z, e, 1 - e)"),
    "estimate": ("fit_overlap(y, z, x).estimate", "y[z].mean() - y[~z].mean()"),
    "ranges": ("odds / (lam + odds)", "odds / (1 + odds) / lam"),
    "program": ("equal, [1, target])", "equal[:1], [1])"),
    "bounds": ("arm_budgets(z, delta)", "(0, 0)"),
    "limit": ("predicted_budgets(z, delta, zeta=0.025)", "arm_budgets(z, delta)"),
    "library": ("(study, lam, delta)", "(study, LAM, DELTA)"),
}


def lab_cells(notebook):
    return {
        one.metadata.nbgrader.grade_id: one for one in notebook.cells if "nbgrader" in one.metadata
    }


@pytest.mark.parametrize("question", MISTAKES)
def test_the_labs_hidden_tests_need_nothing_of_the_students_but_the_function(question):
    cells = lab_cells(nbformat.read(ROOT / "nbs/book/lab/smoking.ipynb", 4))
    solution, tests = cells[question].source, cells[f"{question}-test"].source
    hidden = tests.split("### BEGIN HIDDEN TESTS")[1]

    def mark(source):
        exec(f"{cells['setup'].source}\n{source}", names := {})
        name = ast.parse(source).body[0].name
        exec(hidden, {name: names[name]})

    mark(solution)
    with pytest.raises(AssertionError):
        mark(solution.replace(*MISTAKES[question]))


def test_nbgrader_releases_and_marks_the_lab(tmp_path, monkeypatch):
    from nbgrader.apps import NbGraderAPI
    from nbgrader.coursedir import CourseDirectory

    (source,) = book(tmp_path, "--format", "lab")
    monkeypatch.chdir(course := tmp_path / "lab")
    grader = NbGraderAPI(CourseDirectory(root=str(course)))
    assert (done := grader.generate_assignment("smoking"))["success"], done
    released = (course / "release/smoking/smoking.ipynb").read_text(encoding="utf-8")
    assert released.count("YOUR CODE HERE") == len(MISTAKES)
    assert not re.search(r"SOLUTION|HIDDEN|Mark scheme|expected", released)

    # Right for 2, 2, 4 and 3 marks, two wrong in ways that only a hidden test sees, and one blank.
    submitted, solved = nbformat.reads(released, 4), lab_cells(nbformat.read(source, 4))
    for question in ("weights", "estimate", "program", "library"):
        lab_cells(submitted)[question].source = solved[question].source
    lab_cells(submitted)[
        "bounds"
    ].source = (  # it changes the lab's variables, and answers from them
        "x, DELTA = x[:, :1], 0\nestimated_bounds = lambda *_: "
        "relaxed_bounds(fit_overlap(y, z, x), LAM, arm_budgets(z, DELTA))"
    )
    lab_cells(submitted)["ranges"].source = solved["ranges"].source.replace(*MISTAKES["ranges"])
    (folder := course / "submitted/a/smoking").mkdir(parents=True)
    nbformat.write(submitted, folder / "smoking.ipynb")
    assert (done := grader.autograde("smoking", "a"))["success"], done
    marks = grader.get_submission("smoking", "a")
    assert (marks["score"], marks["max_score"]) == (11, 25)
