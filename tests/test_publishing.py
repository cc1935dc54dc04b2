"""Labels stay text in every file that a report writes, and the files open in their own programs."""

import subprocess
import sys

import pandas as pd
from typesetting import typeset

from rmsens.export.latex import latex_caution, latex_text, tabular
from rmsens.export.outputs import Table, save_table
from rmsens.manuscript.methods import WORKS, bibtex


def latex_of(frame):
    return tabular(Table(frame).rows, Table(frame).numeric)


def test_every_character_that_we_translate_is_accepted_by_pdflatex(tmp_path):
    characters = filter(str.isprintable, map(chr, range(min(sys.maxunicode, 0x1D800))))
    spelt = {one: latex_text(f"a{one}b") for one in characters}
    translated = {one: text for one, text in spelt.items() if not latex_caution(text)}
    assert set("βΛδ≠≤≥±×µ°²₂½éßŁąő€–…→∞%\\") <= set(translated)
    typeset(tmp_path, "\n\n".join(translated.values()))


def test_a_table_with_awkward_headings_compiles(tmp_path):
    long = "[Dose] of β-carotene ≠ 0, in µg & *% of need"
    frame = pd.DataFrame({long: ["[a]", "*b", r"\input{x}"], "Δ": [-1.5, float("inf"), None]})
    typeset(tmp_path, latex_of(frame))


def test_a_wide_table_is_fitted_to_the_page(tmp_path):
    wide = {"Covariate": ["WOMEN'S MAXIMUM " * 9, "m" * 90]}
    wide |= {f"Method {k}: 95% interval": "−1234.56 to 1234.56" for k in range(3)}
    unfitted = rf"\noindent\begin{{tabular}}{{l}}{'m' * 90}\end{{tabular}}"
    assert "Overfull" in typeset(tmp_path, unfitted)
    latex = latex_of(pd.DataFrame(wide))
    assert "Overfull" not in typeset(tmp_path, latex) and latex.count("1234.56 to 1234.56") == 6


def test_a_latex_file_says_what_was_not_translated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_table(pd.DataFrame({"name": ["β 年"]}), "left")
    save_table(pd.DataFrame({"name": ["β"]}), "clean")
    left, clean = (
        (tmp_path / f"tables/{name}.tex").read_text("utf-8") for name in ("left", "clean")
    )
    assert left.startswith("% pdfLaTeX may refuse these characters: 年.")
    assert clean.isascii() and "%" not in clean


def test_bibtex_reads_every_reference_without_a_warning(tmp_path):
    (tmp_path / "references.bib").write_text(bibtex(list(WORKS)))
    typeset(tmp_path, r"x\nocite{*}\bibliographystyle{unsrt}\bibliography{references}")
    done = subprocess.run(["bibtex", "paper"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning" not in done.stdout, done.stdout
    assert (tmp_path / "paper.bbl").read_text().count(r"\bibitem") == len(WORKS) + 1
