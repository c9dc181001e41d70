"""Draws the manual's pictures into docs/images."""

import doctest
from pathlib import Path

from matplotlib import pyplot

import aziad_sm as az

FOLDER = Path(__file__).parents[1] / "images"
FORMULA = "visits ~ hospital + health + chronic + insurance | chronic + insurance"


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

    page = doctest.DocTestParser().get_examples((FOLDER.parent / "screening.rst").read_text())
    names: dict = {}
    for example in page:
        exec(example.source, names)
        if "effects.plot()" in example.source:
            break
    names["figure"].savefig(FOLDER / "effects.png", dpi=90)


if __name__ == "__main__":
    main()
