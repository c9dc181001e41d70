"""Draws the manual's pictures into docs/images."""

from pathlib import Path

from matplotlib import pyplot

import aziad_sm as az

FOLDER = Path(__file__).parents[1] / "images"
FORMULA = "visits ~ hospital + health + chronic + insurance | chronic + insurance"


def panels(count: int, **options: bool) -> tuple:
    return pyplot.subplots(1, count, figsize=(4.8 * count, 3.6), layout="constrained", **options)


def main() -> None:
    data = az.datasets.load_nmes()
    choice = az.select_model(data["visits"], rng=0)
    choice.plot().savefig(FOLDER / "choice.png", dpi=90)

    figure, (left, right) = panels(2, sharey=True)
    choice.fits["ZeroInflatedPoisson"].plot_rootogram(left)
    choice.best.plot_rootogram(right)
    figure.savefig(FOLDER / "rootograms.png", dpi=90)

    fit = az.ZeroInflatedNegativeBinomial.from_formula(FORMULA, data).fit()
    figure, (left, right) = panels(2)
    fit.plot_cdf(left)
    fit.plot_qq(right, rng=0)
    figure.savefig(FOLDER / "diagnostics.png", dpi=90)


if __name__ == "__main__":
    main()
