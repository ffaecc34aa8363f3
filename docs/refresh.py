"""Bring the manual's figures up to date: ``python docs/refresh.py RESULTS``.

RESULTS is the folder that ``rca-astro benchmark`` wrote. Each CSV file there replaces the rows of
the table named ``results-NAME``. They stand in the pages, so that a reader of the repository sees
them, and the README's tables are made from them. Each picture replaces its namesake in ``figures``,
and the README's is drawn anew.
"""

import csv
import re
import shutil
import sys
import textwrap
from pathlib import Path

DOCS = Path(__file__).parent
TABLE = re.compile(r"(   :name: results-(\w+)\n(?:   :.*\n)*\n)((?:   .*\n)+)")
README_TABLE = re.compile(r"(<!-- (accuracy|frame) -->\n)(?:\|.*\n)+")
#: The README's names for the methods of the super-resolution experiment
METHODS = {
    "RCA": "rca_astro, no tuning",
    "PSFEx": "PSFEx as users run it",
    "PSFEx tuned": "PSFEx at its best setting",
    "Piff tuned": "Piff at its best setting",
    "EPSFBuilder tuned": "photutils `EPSFBuilder` at its best setting",
}


def refresh_tables(results: Path, docs: Path = DOCS) -> None:
    """Put the rows of each CSV file of `results` into the page that shows them."""

    def rows(table: re.Match[str]) -> str:
        source = results / f"{table[2]}.csv"
        return (
            table[1] + textwrap.indent(source.read_text(), "   ") if source.exists() else table[0]
        )

    for page in (docs / "benchmark.rst", *docs.glob("benchmarks/*.rst")):
        page.write_text(TABLE.sub(rows, page.read_text("utf-8")), "utf-8")


def with_current_tables(readme: str, docs: Path = DOCS) -> str:
    """The README's text, with its tables made from those of the manual."""
    page = (docs / "benchmark.rst").read_text("utf-8")
    results = {
        name: list(csv.DictReader(textwrap.dedent(rows).splitlines()))
        for _, name, rows in TABLE.findall(page)
    }
    times = {row["method"]: row["seconds"] for row in results["timing"] if row["stars"] == "500"}
    errors = {row["method"]: row for row in results["superresolution"]}
    accuracy = [["", "Pixel error", "Ellipticity error", "Size error", "Time on 2 cores"]]
    for method, name in METHODS.items():
        pixel, e, size = (float(errors[method][key]) for key in ("pixel", "e", "size"))
        time = f"{float(times[method]):.2g} s" if method in times else ""
        accuracy.append([name, f"{pixel:.1%}", f"{e:.2g}", f"{size:.1%}", time])
    cells: dict[str, list[str]] = {}
    for row in results["frame"]:
        cell = f"{float(row['seconds']):.2g} s, {100 * float(row['pixel']):.2g}%"
        cells.setdefault(row["method"], []).append(cell)
    frame = [["Time, and pixel error", "Undersampled", "Well sampled"]]
    frame += [[method, *row] for method, row in cells.items()]

    def table(found: re.Match[str]) -> str:
        heading, *rows = accuracy if found[2] == "accuracy" else frame
        rows = [heading, ["---"] * len(heading), *rows]
        return found[1] + "".join(f"| {' | '.join(row)} |\n" for row in rows)

    return README_TABLE.sub(table, readme)


def draw_overview(path: Path) -> None:
    """Part of a simulated Euclid-like frame, the PSF found from it, and what the stars leave."""
    from astropy.visualization import simple_norm
    from matplotlib.figure import Figure

    import rca_astro as rca
    from rca_astro.simulate import Telescope, simulate_exposure

    telescope = Telescope.preset("euclid-vis", shape=(768, 768))
    frame = simulate_exposure(telescope, stars=1500, flux=(300, 2e5), wings=True)
    field = rca.fit_image(frame.to_hdu(), oversampling=3)
    images = rca.measure(frame.to_hdu(), field, return_images=True)[1]

    figure = Figure((10, 3.75), layout="constrained")
    stars, psf, residual = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    part = (slice(300, 430),) * 2
    norm = simple_norm(frame.data, "asinh", vmin=-40, vmax=8000, asinh_a=0.01)
    stars.imshow((frame.data - images.sky)[part], norm=norm, cmap="magma", origin="lower")
    residual.imshow(images.residual[part], norm=norm, cmap="magma", origin="lower")
    fine = field.draw(365, 365, size=121, oversampling=10)
    psf.imshow(fine, norm=simple_norm(fine, "log", vmin=0), cmap="magma", origin="lower")
    stars.set_title("Undersampled stars")
    psf.set_title("The PSF found there (12 x 12 pixels)")
    residual.set_title("The same stars, subtracted")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    refresh_tables(Path(sys.argv[1]))
    readme = DOCS.parent / "README.md"
    readme.write_text(with_current_tables(readme.read_text("utf-8")), "utf-8")
    for picture in Path(sys.argv[1]).glob("*.png"):
        shutil.copy(picture, DOCS / "figures")
    draw_overview(DOCS / "figures" / "overview.png")
