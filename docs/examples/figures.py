"""Draws the manual's pictures into docs/images."""

import doctest
from pathlib import Path

from matplotlib import pyplot
from matplotlib.figure import Figure

import aziad_sm as az

FOLDER = Path(__file__).parents[1] / "images"
FORMULA = "visits ~ hospital + health + chronic + insurance | chronic + insurance"


def first_figure(page: str) -> Figure:
    """Run a page's examples until one has drawn."""
    names: dict = {}
    for example in doctest.DocTestParser().get_examples((FOLDER.parent / page).read_text()):
        if "figure" not in names:
            exec(example.source, names)
    return names["figure"]


def main() -> None:
    data = az.datasets.load_nmes()
    choice = az.select_model(FORMULA, data, rng=0)
    choice.plot().savefig(FOLDER / "choice.png", dpi=90)
    check = choice.fits["ZeroInflatedNegativeBinomial"].check_fit(rng=0)
    check.plot().savefig(FOLDER / "check.png", dpi=90)

    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=(9.6, 3.6), layout="constrained", sharey=True
    )
    choice.fits["ZeroInflatedPoisson"].plot_rootogram(left)
    choice.best.plot_rootogram(right)
    figure.savefig(FOLDER / "rootograms.png", dpi=90)

    first_figure("screening.rst").savefig(FOLDER / "effects.png", dpi=90)
    first_figure("smooths.rst").savefig(FOLDER / "smooths.png", dpi=90)


if __name__ == "__main__":
    main()
